"""The camera settings in an ENVI header. ENVI has no entries for them, so each maker has its own."""

import re
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.capture import MICROSECONDS, Capture
from edgehsi.core.errors import InputError
from edgehsi.formats.envi.header import Header, parse_numbers

WHITE_SCALE_KEY = "edgehsi white scale"

_EXPOSURE_KEY = re.compile(
    r"(?P<name>tint|shutter|(exposure|integration)( ?time)?|int ?time|exp ?time)1?"
    r"( ?[(\[]?(?P<unit>ms|msec|us|usec|\u00b5s|s|sec)[)\]]?)?"
)
_UNIT_AFTER_VALUE = re.compile(r"(?<=[\d\s])(ms|msec|us|usec|\u00b5s|s|sec)$")
_MICROSECONDS_IN = {"ms": 1e3, "msec": 1e3, "us": 1.0, "usec": 1.0, "\u00b5s": 1.0, "s": 1e6, "sec": 1e6}
_USUAL_UNITS = {"tint": "ms", "shutter": "ms"}  # Specim's and Resonon's
_GAIN_KEYS = ("gain", "analog gain", "gain (db)")
_SAMPLE_BINNING_KEYS = ("sample binning", "spatial binning", "col binning")


def read_capture(header: Header, bands: int) -> Capture:
    """Read the exposure, gain, bit depth and binning. Makers share names, so a senseless entry is passed over."""
    entries = {**header.remarks, **header}
    exposures, unit = _exposures(entries, bands)
    gain = next((values[0] for key in _GAIN_KEYS if len(values := _numbers(entries, key)) == 1), None)
    white_scale = header.numbers(WHITE_SCALE_KEY)
    if white_scale is not None and (len(white_scale) != bands or not all(0 < each < np.inf for each in white_scale)):
        raise header.invalid(WHITE_SCALE_KEY, f"{bands} numbers above zero")
    bits = _numbers(entries, "bit depth")[:1]
    return Capture(
        exposures,
        unit,
        gain,
        bit_depth=int(bits[0]) if bits and 8 <= bits[0] <= 16 else None,
        sample_binning=_sample_binning(entries),
        white_scale=None if white_scale is None else np.array(white_scale),
    )


def second_detector(header: Header, bands: int) -> int | None:
    """The band, from 0, at which the second detector of a camera such as Specim's Fenix begins, if it has one."""
    rows = _numbers(header, "vimg2")
    return int(rows[0]) - 1 if len(rows) == 2 and 1 < rows[0] <= rows[1] == bands else None


def _exposures(entries: Mapping[str, str], bands: int) -> tuple[Floats | None, str]:
    """Find each band's exposure, and its `Capture.exposure_unit`."""
    for key, text in entries.items():
        named = _EXPOSURE_KEY.fullmatch(key)
        if not named:
            continue
        text = text.partition(";")[0].strip().lower()
        after_value = _UNIT_AFTER_VALUE.search(text)
        values = _numbers({key: _UNIT_AFTER_VALUE.sub("", text)}, key)
        if len(values) not in (1, bands) or min(values) <= 0:
            continue

        exposures = np.array(np.broadcast_to(values, bands))
        second = _numbers(entries, "tint2")
        if key == "tint1" and len(second) == 1 and second[0] > 0:
            rows = _numbers(entries, "vimg2")
            first_band = int(rows[0]) - 1 if rows and 1 < rows[0] <= bands else bands - 1
            exposures[first_band:] = second[0]

        unit = named["unit"] or (after_value and after_value[1]) or _USUAL_UNITS.get(named["name"])
        return (exposures * _MICROSECONDS_IN[unit], MICROSECONDS) if unit else (exposures, key)
    return None, MICROSECONDS


def _sample_binning(entries: Mapping[str, str]) -> int | None:
    stated = _numbers(entries, "binning")[1:2]  # Specim's is {spectral, spatial}
    for key in _SAMPLE_BINNING_KEYS:
        stated = stated or _numbers(entries, key)[:1]
    return int(stated[0]) if stated and stated[0] >= 1 else None


def _numbers(entries: Mapping[str, str], key: str) -> list[float]:
    """The finite numbers of an entry. There are none if it is absent, or holds anything else."""
    text = entries.get(key, "").partition(";")[0].strip()
    if re.fullmatch(r"\d+,(\d{1,2}|\d{4,})", text) and key not in ("binning", "vimg2"):
        text = text.replace(",", ".")
    with suppress(InputError):
        values = parse_numbers(key, text)
        if np.isfinite(values).all():
            return values
    return []
