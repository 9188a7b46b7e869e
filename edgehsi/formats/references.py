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


def load_references(
    bands: Bands,
    samples: int,
    dark: Path | None,
    white: Path | None,
    options: ReadOptions = DEFAULTS,
    cube: Cube | None = None,
) -> tuple[Floats | None, Floats | None]:
    """Each as (bands, samples). A named file wins over a reference that was found with `cube`."""

    def load(kind: str, named: Path | None, found: Cube | None) -> Floats | None:
        if named is not None:
            with _open(named, bands, samples, options) as reference:
                return _fitted_mean(kind, reference, bands, samples, options, cube)
        if found is not None:
            log.info("Using the %s reference %s.", kind, found.path)
            return _fitted_mean(kind, found, bands, samples, options, cube)
        return None

    found = (None, None) if cube is None else (cube.dark, cube.white)
    return load("dark", dark, found[0]), load("white", white, found[1])


def _open(path: Path, bands: Bands, samples: int, options: ReadOptions) -> Cube:
    """A reference may also be repeated spectra of a point spectrometer, or one camera frame as a matrix."""
    opened = read_located(locate(path, options), options)
    if isinstance(opened, Spectra):
        is_frame = len(opened.values) == samples
        return ArrayCube(path, opened.values.T[None] if is_frame else opened.values[:, :, None], opened.bands)
    rows, depth, columns = opened.shape
    if depth == 1 < bands.count and (rows == bands.count or (rows, columns) == (samples, bands.count)):
        with opened:
            frame = opened[:, 0]
        return ArrayCube(path, (frame if rows == bands.count else frame.T)[None], Bands(bands.count))
    return opened


def _fitted_mean(
    kind: str, reference: Cube, bands: Bands, samples: int, options: ReadOptions, scan: Cube | None
) -> Floats:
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
    """Up to a quarter of a band apart, they are the same rows of the detector, rounded or calibrated anew."""
    if reference.wavelengths_nm is None or scan.wavelengths_nm is None:
        return
    distances = np.abs(reference.wavelengths_nm - scan.wavelengths_nm)
    band = int(distances.argmax())
    if distances[band] > 0.25 * np.median(np.abs(scan.spacing)):
        raise InputError(
            f"{subject} has other wavelengths than the scan: band {band + 1} is at {reference.wavelengths_nm[band]:g} "
            f"nm, not {scan.wavelengths_nm[band]:g} nm. Use one from the same camera and settings."
        )


def _check_levels(subject: str, reference: Cube, scan: Cube) -> None:
    if is_rescaled(reference) != is_rescaled(scan):
        raise InputError(
            f"{subject} and the scan are on different scales: only the {'scan' if is_rescaled(scan) else 'reference'} "
            "has a scale factor or gains. A scan in reflectance needs no references. "
            "If both are counts, give --as-stored."
        )
    if reference.exposure_us and scan.exposure_us and abs(reference.exposure_us / scan.exposure_us - 1) > 0.01:
        log.warning(
            "%s was exposed for %g ms and the scan for %g ms. No correction is made, so reflectance will be off.",
            *(subject, reference.exposure_us / 1000, scan.exposure_us / 1000),
        )


def _first_column(subject: str, reference: Cube, samples: int, options: ReadOptions, scan: Cube | None) -> int:
    spare = reference.shape[2] - samples
    if not spare:
        return 0
    offset = options.reference_offset
    if offset is None and scan is not None and (offset := _known_offset(reference, scan)) is not None:
        log.info("%s is wider than the scan, which its position puts at column %d.", subject, offset)
    if offset is None or not 0 <= offset <= spare:
        raise InputError(
            f"{subject} has {reference.shape[2]} samples and the scan {samples}. If the scan was cropped, give "
            f"--reference-offset: its first column in the reference, from 0 to {spare}"
            + ("." if offset is None else f", not {offset}.")
        )
    return offset


def _known_offset(reference: Cube, scan: Cube) -> int | None:
    """From the positions that cropping software leaves. Equal ones prove nothing: cameras write 0 for any window."""
    try:
        if "map info" in scan.georeference and "map info" in reference.georeference:
            (left, size), (reference_left, reference_size) = _left_edge(scan), _left_edge(reference)
            offset = (left - reference_left) / size if size == reference_size else 0.0
        else:
            offset = float(scan.georeference["x start"]) - float(reference.georeference.get("x start", 1))
        return round(offset) if offset > 0.5 and abs(offset - round(offset)) < 0.01 else None
    except (KeyError, ValueError, ArithmeticError):
        return None


def _left_edge(cube: Cube) -> tuple[float, float]:
    column, _, easting, _, size = map(float, cube.georeference["map info"].split(",")[1:6])
    return easting - (column - 1) * size, size


def _mean(reference: Cube, keep_ceiling: bool, scan_ceiling: float | None) -> Floats:
    """NaN where no line has a value. An element that clips in any line stays at the ceiling."""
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
        if ceiling := scan_ceiling or evident or ceiling_of(reference):
            mean[peak >= ceiling] = ceiling
    return mean
