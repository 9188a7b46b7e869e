"""Dark and white references, averaged to one line each."""

import logging
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.core.cube import ArrayCube, Cube
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import Spectra
from edgehsi.formats.envi.reader import FULL_SCALES
from edgehsi.formats.opening import locate, read_located
from edgehsi.formats.options import DEFAULTS, ReadOptions
from edgehsi.formats.scaling import ScaledCube, ceiling_of, is_rescaled

log = logging.getLogger(__name__)

_MAX_SHIFT_BANDS = 0.25
_EXPOSURE_TOLERANCE = 0.01  # as a share of the scan's exposure


def load_references(
    bands: Bands,
    samples: int,
    dark: Path | None,
    white: Path | None,
    options: ReadOptions = DEFAULTS,
    cube: Cube | None = None,
) -> tuple[Floats | None, Floats | None]:
    """Load the dark and white references for a scan of these `bands` and `samples`, as (dark, white).

    Each is a mean line of (bands, samples) in float64, or None if there is no such reference. A named file wins over a
    reference that was found with `cube`, which is the scan if that is a file. Raises `InputError` if a reference does
    not fit the scan.
    """

    def load(kind: str, named: Path | None, found: Cube | None) -> Floats | None:
        if named is not None:
            with _open(named, bands, samples, options) as reference:
                return _checked_mean(kind, reference, bands, samples, options, cube)
        if found is not None:
            log.info("Using the %s reference %s.", kind, found.path)
            return _checked_mean(kind, found, bands, samples, options, cube)
        return None

    found_dark = None if cube is None else cube.dark
    found_white = None if cube is None else cube.white
    return load("dark", dark, found_dark), load("white", white, found_white)


def _open(path: Path, bands: Bands, samples: int, options: ReadOptions) -> Cube:
    """Open a reference as a cube. It may also be repeated spectra of a point spectrometer, or one camera frame."""
    opened = read_located(locate(path, options), options)
    if isinstance(opened, Spectra):
        is_frame = len(opened.values) == samples
        values = opened.values.T[None] if is_frame else opened.values[:, :, None]
        return ArrayCube(path, values, opened.bands)

    # A frame that was saved as a matrix opens as an image of one band, with the scan's bands in its rows or columns.
    rows, depth, columns = opened.shape
    has_bands_in_rows = rows == bands.count
    has_bands_in_columns = (rows, columns) == (samples, bands.count)
    if depth == 1 and bands.count > 1 and (has_bands_in_rows or has_bands_in_columns):
        with opened:
            frame = opened[:, 0]
        line = frame if has_bands_in_rows else frame.T
        return ArrayCube(path, line[None], Bands(bands.count))
    return opened


def _checked_mean(
    kind: str, reference: Cube, bands: Bands, samples: int, options: ReadOptions, scan: Cube | None
) -> Floats:
    """Check that a reference fits the scan, and return its mean line, cropped to the scan's samples."""
    subject = f"{reference.path}: the {kind} reference"
    width = reference.shape[2]
    if reference.bands.count != bands.count or width < samples:
        raise InputError(
            f"{subject} has {width} samples and {reference.bands.count} bands, but the scan has {samples} samples "
            f"and {bands.count} bands. Record it with the same window and binning as the scan."
        )
    _check_wavelengths(subject, reference.bands, bands)
    if scan is not None:
        _check_levels(subject, reference, scan)

    first = _first_column(subject, reference, samples, options, scan)
    mean = _mean(reference, keep_ceiling=kind == "white", scan_ceiling=None if scan is None else scan.saturation)
    return np.ascontiguousarray(mean[:, first : first + samples])


def _check_wavelengths(subject: str, reference: Bands, scan: Bands) -> None:
    """Refuse a reference whose wavelengths are not the scan's.

    Up to a quarter of a band apart, they are the same rows of the detector, rounded or calibrated anew.
    """
    if reference.wavelengths_nm is None or scan.wavelengths_nm is None:
        return
    distances = np.abs(reference.wavelengths_nm - scan.wavelengths_nm)
    band = int(distances.argmax())
    if distances[band] > _MAX_SHIFT_BANDS * np.median(np.abs(scan.spacing)):
        raise InputError(
            f"{subject} has other wavelengths than the scan: band {band + 1} is at {reference.wavelengths_nm[band]:g} "
            f"nm, not {scan.wavelengths_nm[band]:g} nm. Use one from the same camera and settings."
        )


def _check_levels(subject: str, reference: Cube, scan: Cube) -> None:
    """Refuse a reference on another scale than the scan, and warn of one with another exposure."""
    if is_rescaled(reference) != is_rescaled(scan):
        rescaled = "scan" if is_rescaled(scan) else "reference"
        raise InputError(
            f"{subject} and the scan are on different scales: only the {rescaled} "
            "has a scale factor or gains. A scan in reflectance needs no references. "
            "If both are counts, give --as-stored."
        )
    if not reference.exposure_us or not scan.exposure_us:
        return
    if abs(reference.exposure_us / scan.exposure_us - 1) > _EXPOSURE_TOLERANCE:
        log.warning(
            "%s was exposed for %g ms and the scan for %g ms. No correction is made, so reflectance will be off.",
            subject,
            reference.exposure_us / 1000,
            scan.exposure_us / 1000,
        )


def _first_column(subject: str, reference: Cube, samples: int, options: ReadOptions, scan: Cube | None) -> int:
    """The column of the reference that lies under the scan's first sample. It is 0 unless the scan was cropped."""
    spare = reference.shape[2] - samples
    if not spare:
        return 0

    offset = options.reference_offset
    if offset is None and scan is not None:
        offset = _known_offset(reference, scan)
        if offset is not None:
            log.info("%s is wider than the scan, which its position puts at column %d.", subject, offset)
    if offset is None or not 0 <= offset <= spare:
        ending = "." if offset is None else f", not {offset}."
        raise InputError(
            f"{subject} has {reference.shape[2]} samples and the scan {samples}. If the scan was cropped, give "
            f"--reference-offset: its first column in the reference, from 0 to {spare}{ending}"
        )
    return offset


def _known_offset(reference: Cube, scan: Cube) -> int | None:
    """Work out the scan's first column from the positions that cropping software leaves, or return None.

    Equal positions prove nothing, since cameras write 0 for any window.
    """
    try:
        if "map info" in scan.georeference and "map info" in reference.georeference:
            left, size = _left_edge(scan)
            reference_left, reference_size = _left_edge(reference)
            offset = (left - reference_left) / size if size == reference_size else 0.0
        else:
            offset = float(scan.georeference["x start"]) - float(reference.georeference.get("x start", 1))
        is_whole_columns = offset > 0.5 and abs(offset - round(offset)) < 0.01
        return round(offset) if is_whole_columns else None
    except (KeyError, ValueError, ArithmeticError):
        return None


def _left_edge(cube: Cube) -> tuple[float, float]:
    """The easting of a cube's left edge and the width of a pixel, in map units."""
    column, _, easting, _, size = map(float, cube.georeference["map info"].split(",")[1:6])
    return easting - (column - 1) * size, size


def _mean(reference: Cube, keep_ceiling: bool, scan_ceiling: float | None) -> Floats:
    """Average a reference's lines to (bands, samples), without lost lines and values that are not finite.

    An element is NaN if no line has a value for it. With `keep_ceiling`, one that clips in any line stays at the
    ceiling.
    """
    if isinstance(reference, ScaledCube) and not reference.rescales and reference.no_data == ceiling_of(reference):
        reference = reference.stored  # GDAL's usual no-data value is also what a clipped element reads

    total = np.zeros(reference.shape[1:])
    count = np.zeros(reference.shape[1:])
    peak = np.full(reference.shape[1:], -np.inf)
    for start, lines in reference.chunks():
        received = np.array([reference.lost_as(number) is None for number in range(start, start + len(lines))])
        valid = np.isfinite(lines) & received[:, None, None]
        total += lines.sum(axis=0, dtype=np.float64, where=valid)
        count += valid.sum(axis=0)
        np.fmax(peak, np.fmax.reduce(lines, axis=0), out=peak)
    mean: Floats = np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)

    if keep_ceiling:
        # A 12-bit camera writes 16-bit files, and seldom says so. Its highest count gives it away.
        evident = float(peak.max()) if peak.max() in FULL_SCALES else None
        ceiling = scan_ceiling or evident or ceiling_of(reference)
        if ceiling:
            mean[peak >= ceiling] = ceiling
    return mean
