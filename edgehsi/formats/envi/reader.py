"""Reading ENVI cubes and spectral libraries, and interpreting their headers."""

import logging
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Floats, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.capture import FULL_SCALES
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.fill_values import is_fill
from edgehsi.core.spectra import Spectra
from edgehsi.formats.axes import INTERLEAVES, check_shape, parse_axes
from edgehsi.formats.envi.camera_entries import read_capture, second_detector
from edgehsi.formats.envi.header import DATA_TYPES, GEOREFERENCE_KEYS, Header
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.raw_cube import RawCube, RawLayout
from edgehsi.formats.scaling import is_no_data, is_rescaled, scaled
from edgehsi.formats.wavelengths import centres_in_names, make_bands

log = logging.getLogger(__name__)

SIMULATED_KEY = "edgehsi simulated"
SEGMENTS_KEY = "edgehsi segment starts"
"""The bands, from 1, that follow a join of two detectors which the wavelengths do not show."""


def is_library(header: Header) -> bool:
    """Whether the header describes a spectral library."""
    return "spectral library" in header.word("file type")


def is_class_map(header: Header) -> bool:
    """Whether the header describes an image of labels."""
    return "classification" in header.word("file type")


def is_resonon(header: Header) -> bool:
    """Whether the header has the entries that Resonon's software writes."""
    return "shutter" in header and ("framerate" in header or "imager type" in header or "ceiling" in header)


def read_layout(header: Header, options: ReadOptions) -> RawLayout:
    """Read from a header how its data file is arranged. Raises `InputError` if that is unclear or unsupported."""
    lines = header.integer("lines", minimum=1)
    bands = header.integer("bands", minimum=1)
    samples = header.integer("samples", minimum=1)

    code = header.integer("data type")
    if code not in DATA_TYPES:
        raise header.invalid("data type", f"a type of real numbers ({', '.join(map(str, DATA_TYPES))})")
    byte_order = header.integer("byte order", default=0)
    if byte_order > 1:
        raise header.invalid("byte order", "0 (little-endian) or 1 (big-endian)")
    endianness = ">" if byte_order == 1 else "<"
    dtype = np.dtype(endianness + DATA_TYPES[code])
    check_shape(header.path, (lines, bands, samples), dtype.itemsize)
    if not header.word("byte order") and dtype.itemsize > 1:
        log.warning("%s gives no 'byte order', so it is read as little-endian.", header.path)

    for key in ("major frame offsets", "minor frame offsets"):
        if any(header.numbers(key) or ()):
            raise InputError(f"{header.path}: data with '{key}' cannot be read. Export the cube without them.")
    order = _axis_order(header, options) if bands > 1 else "lbs"
    return RawLayout(lines, bands, samples, dtype, order, header.integer("header offset", default=0))


def read_bands(header: Header, count: int, options: ReadOptions) -> Bands:
    """Make `count` bands, with the user's wavelengths, else the header's, else those in its band names."""
    centres = header.numbers("wavelength") if options.wavelengths is None else None
    units = header.get("wavelength units", "")
    if centres is None:
        names = header.names("band names")
        if len(names) == count:
            centres, named_units = centres_in_names(names)
            units = named_units or units
    return with_stated_breaks(
        make_bands(header.path, count, centres, units, options, read_good_bands(header, count)), header
    )


def with_stated_breaks(bands: Bands, header: Header) -> Bands:
    """Add the joins between detectors that a header states."""
    starts = {int(number) - 1 for number in header.numbers(SEGMENTS_KEY) or () if 1 < number <= bands.count}
    if first_band := second_detector(header, bands.count):
        starts.add(first_band)
    return bands.with_breaks(starts)


def read_good_bands(header: Header, count: int) -> Mask | None:
    """Read the bad band list as a mask that is False for bad bands. None if no band is marked as bad."""
    marks = _per_band(header, "bbl", np.ones(count, dtype=bool), 1.0)
    return None if marks.all() else marks != 0


def read_georeference(header: Header) -> dict[str, str]:
    """The header's entries that place the image on a map, each on one line."""
    return {key: " ".join(header[key].split()) for key in GEOREFERENCE_KEYS if key in header}


def open_envi(header: Header, layout: RawLayout, data: Path, options: ReadOptions) -> Cube | Spectra:
    """Open an ENVI pair: a library as spectra, and anything else as a cube, which the caller closes."""
    if is_library(header):
        return _read_library(header, layout, data, options)
    cube = RawCube(data, layout, read_bands(header, layout.bands, options))
    cube.files = (header.path, *cube.files)
    return apply_header(cube, header, options)


def apply_header(cube: Cube, header: Header, options: ReadOptions) -> Cube:
    """Give a cube the bad bands, georeference, exposure, ceiling and scale that its header states.

    The cube is changed in place, and comes back wrapped in a `ScaledCube` if its values need scaling. A TIFF's own
    scale and georeference come first.
    """
    cube.mark_bad_bands(read_good_bands(header, cube.bands.count))
    cube.simulated = SIMULATED_KEY in header
    cube.georeference = cube.georeference or read_georeference(header)
    cube.capture = read_capture(header, cube.bands.count)
    cube.exposure_us = cube.capture.exposure_us
    if options.as_stored or is_class_map(header) or is_rescaled(cube):
        return cube

    gain, offset = _gain_and_offset(header, cube.usable_bands)
    factor = _scale_factor(header)
    if cube.dtype.kind == "u" and is_resonon(header) and factor in FULL_SCALES and "history" not in header:
        # Resonon notes the detector's ceiling here. Its processed cubes have a history.
        cube.saturation = factor
        factor = 1.0
    elif factor == 1 and "history" not in header:
        cube.saturation = _vendor_number(header, "ceiling") or cube.saturation
    if np.allclose(gain[cube.usable_bands] * factor, 1):
        factor = 1.0  # one scale, stated in two ways
    return scaled(cube, gain / factor, offset / factor, header.number("data ignore value"))


def _axis_order(header: Header, options: ReadOptions) -> str:
    """The axis order from 'interleave', else from --axes, else from a name such as "scan.bil.hdr"."""
    if stated := header.word("interleave"):
        if stated not in INTERLEAVES:
            raise header.invalid("interleave", "bil, bip or bsq")
        return INTERLEAVES[stated]
    if options.axes:
        return parse_axes(options.axes)
    if order := INTERLEAVES.get(Path(header.path.stem).suffix[1:].lower()):
        return order
    raise InputError(f"{header.path}: gives no 'interleave'. Add it, or give --axes bil, bip or bsq.")


def _vendor_number(header: Header, key: str) -> float | None:
    """The positive number in a vendor's own entry, or None. Another vendor may use the key for something else."""
    try:
        value = header.number(key)
    except InputError:
        return None
    return value if value and 0 < value < math.inf else None


def _per_band(header: Header, key: str, good_bands: Mask, usual: float) -> Floats:
    """An entry that must have a finite number for each good band. If it is absent, each band has the `usual` one."""
    values = np.array(header.numbers(key) or [usual] * len(good_bands))
    if len(values) != len(good_bands) or not np.isfinite(values[good_bands]).all():
        raise header.invalid(key, f"{len(good_bands)} numbers, one for each band")
    return np.where(np.isfinite(values), values, usual)


def _gain_and_offset(header: Header, good_bands: Mask) -> tuple[Floats, Floats]:
    """Each band's gain and offset. Those to reflectance are used only if the header has no others."""
    prefix = "data" if "data gain values" in header or "data offset values" in header else "data reflectance"
    gain = _per_band(header, f"{prefix} gain values", good_bands, 1.0)
    return gain, _per_band(header, f"{prefix} offset values", good_bands, 0.0)


def _scale_factor(header: Header) -> float:
    """The number to divide the stored values by to get reflectance. It is 1 if the entry is absent or 0."""
    factor = header.number("reflectance scale factor") or 1.0
    if not 0 < factor < math.inf:
        raise header.invalid("reflectance scale factor", "a number above zero")
    return factor


def _read_library(header: Header, layout: RawLayout, data: Path, options: ReadOptions) -> Spectra:
    """Read a spectral library, which is stored as an image of one band with a spectrum in each row."""
    if layout.bands != 1:
        raise header.invalid("bands", "1 in a spectral library")
    bands = read_bands(header, layout.samples, options)
    names = header.names("spectra names", layout.lines) or [f"Spectrum {n + 1}" for n in range(layout.lines)]
    if len(names) != layout.lines:
        raise InputError(
            f"{header.path}: has {layout.lines} spectra but {len(names)} 'spectra names'. "
            "Correct the list: a name cannot contain a comma."
        )

    with RawCube(data, replace(layout, order="lbs"), Bands(1)) as rows:
        stored = rows.read(0, len(rows))[:, 0]
    values = stored.astype(np.float64)
    if not options.as_stored:
        no_data = header.number("data ignore value")
        np.copyto(values, np.nan, where=is_fill(stored))
        if no_data is not None:
            np.copyto(values, np.nan, where=is_no_data(stored, no_data))
        values /= _scale_factor(header)

    good = read_good_bands(header, bands.count)
    # Libraries mix instruments, so gaps are usual. They matter only in the bands that a model uses.
    in_good_bands = values if good is None else values[:, good]
    with_gaps = np.isnan(in_good_bands).any(axis=1).sum()
    if with_gaps:
        log.warning("%s: %d of its %d spectra have no data in some bands.", data, with_gaps, len(values))
    return Spectra(data, values, bands, tuple(names), good)
