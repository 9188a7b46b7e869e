"""Band centres in any unit, from the file or from the user, as nanometres."""

import logging
import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_BANDS, MAX_HEADER_BYTES, check_limit
from edgehsi.formats.envi_header import parse_header, parse_numbers
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.sniffing import Format, library_errors, sniff
from edgehsi.formats.text import read_text

log = logging.getLogger(__name__)

_SPELLINGS = {
    "cm-1": r"wave ?numbers?|cm ?\^? ?\(?[-\u2212\u207b] ?[1\u00b9]|1 ?/ ?cm",
    "nm": r"nm|nanomet(?:er|re)s?",
    "um": r"\u00e2?[u\u00b5\u03bc]m|mi[ck]romet(?:er|re)s?|microns?",
    "angstrom": r"[a\u00e5]ngstr[o\u00f6]ms?",
    "mm": r"mm|millimet(?:er|re)s?",
    "index": r"index",
}
_NANOMETRES_IN = {"nm": 1.0, "um": 1e3, "mm": 1e6, "m": 1e9, "angstrom": 0.1}
# No optical spectrum ends below 26 nm or starts above 150 um, so these values betray their unit.
_LONGEST_UM, _SHORTEST_NM = 26, 150
_LONGEST_USUAL_NM = 3000
_NAMED_CENTRE = re.compile(r"(?<![\d.])(\d+(?:\.\d+)?) ?(nm|nanomet\w+|[u\u00b5\u03bc]m|micro\w+)\b", re.IGNORECASE)


def find_unit(text: str) -> str | None:
    """The unit that a heading such as "Wavelength (µm)" names."""
    lowered = text.strip().lower()
    if re.fullmatch(r"m|met(er|re)s?", lowered):
        return "m"
    found = (unit for unit, spelling in _SPELLINGS.items() if re.search(rf"(?<![a-z])({spelling})(?![a-z])", lowered))
    return next(found, None)


def centres_in_names(names: Sequence[str]) -> tuple[list[float] | None, str]:
    """The centres and their unit, if every band has a name such as "376.44 Nanometers" or "560.84"."""
    matches = [_NAMED_CENTRE.search(name) for name in names]
    if names and all(matches):
        return [float(match[1]) for match in matches if match], matches[0][2] if matches[0] else ""
    if names and all(re.fullmatch(r"\d+(\.\d+)?", name.strip()) for name in names):
        centres = [float(name) for name in names]
        if min(centres) >= _SHORTEST_NM or not all(centre.is_integer() for centre in centres):
            return centres, ""
    return None, ""


def make_bands(subject: object, count: int, centres: ArrayLike | None, units: str, options: ReadOptions) -> Bands:
    """The bands of a file that gives `centres` in `units`. What the user says wins."""
    check_limit(subject, "bands", count, MAX_BANDS)
    if options.wavelengths is not None:
        centres, units = given_centres(options.wavelengths, count)
    if centres is None:
        return Bands(count)
    values = np.asarray(centres, np.float64).ravel()
    if len(values) != count:
        raise InputError(
            f"{subject}: has {count} bands, but {len(values)} wavelengths are given. "
            "Give one for each band, in the file or with --wavelengths."
        )
    unit = _chosen_unit(options.wavelength_units) if options.wavelength_units else _unit_of(subject, values, units)
    if unit == "index" or not values.any():
        return Bands(count)
    if not (np.isfinite(values) & (values > 0)).all():
        raise InputError(
            f"{subject}: expected wavelengths above zero, but found {values.min():g} to {values.max():g}. "
            "Correct them, give --wavelengths, or do without them with --wavelength-units index."
        )
    # Rounding removes the binary dust that makes 0.46 um differ from 460 nm.
    return Bands(count, np.round(1e7 / values if unit == "cm-1" else values * _NANOMETRES_IN[unit], 9))


def _chosen_unit(text: str) -> str:
    if unit := find_unit(text):
        return unit
    raise InputError(f"--wavelength-units: expected nm, um, cm-1 or index, but found {text!r}.")


def _unit_of(subject: object, values: Floats, stated: str) -> str:
    unit = find_unit(stated)
    whole = bool((values == np.round(values)).all())
    if unit is None:
        if re.search(r"\b[kmgt]hz\b|\bev\b", stated.lower()):
            raise InputError(f"{subject}: cannot use wavelengths in {stated!r}. Give --wavelengths in nm.")
        if values[0] in (0, 1) and (np.diff(values) == 1).all():
            return "index"
        if values.max() > _LONGEST_USUAL_NM:
            log.warning(
                "%s gives no unit for its wavelengths (%g to %g), which were taken as nanometres. "
                "If they are wavenumbers, give --wavelength-units cm-1.",
                *(subject, values[0], values[-1]),
            )
        return "um" if values.max() < _LONGEST_UM else "nm"
    evident = unit
    if unit == "um" and values.min() > _SHORTEST_NM:
        evident = "nm"
    elif unit == "nm" and values.max() < _LONGEST_UM and not whole:
        evident = "um"
    if evident != unit:
        log.warning(
            "%s calls its wavelengths (%g to %g) %s, but they can only be %s. --wavelength-units overrules this.",
            *(subject, values[0], values[-1], unit, evident),
        )
    return evident


def given_centres(given: str | PathLike[str] | Sequence[float], count: int) -> tuple[ArrayLike, str]:
    """What --wavelengths stands for, and its unit if that is stated. `count` is how many are expected."""
    if not isinstance(given, str | PathLike):
        return given, ""
    text = str(given)
    if ends := re.fullmatch(r"(\d+(?:\.\d+)?) *[:-] *(\d+(?:\.\d+)?)", text):
        return np.linspace(float(ends[1]), float(ends[2]), count), ""
    if re.fullmatch(r"[\d\s.,;]+", text):
        return parse_numbers("--wavelengths", text), ""
    path = Path(text)
    if not path.is_file():
        raise InputError(f"--wavelengths: expected FIRST:LAST, a list of numbers or a file, but found {text!r:.80}.")
    if sniff(path) is Format.NUMPY:
        with library_errors(path, "a NumPy array of numbers"):
            return np.load(path, allow_pickle=False).astype(np.float64), ""
    content = read_text(path, limit_bytes=MAX_HEADER_BYTES).strip()
    if content[:4].upper() == "ENVI":
        header = parse_header(content, path)
        return header.numbers("wavelength") or [], header.get("wavelength units", "")
    heading, _, rest = content.partition("\n")
    if not re.search(r"[^\d\s.,;eE+-]", heading):
        heading, rest = "", content
    if len(rest.split()) == count and "." not in rest:
        rest = re.sub(r"(?<=\d),(?=\d)", ".", rest)
    return parse_numbers(path, rest), heading
