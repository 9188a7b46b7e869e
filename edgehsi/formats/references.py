"""Reading a dark or white reference, and averaging it to one line of the scan's shape."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Floats, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.capture import Capture
from edgehsi.core.cube import ArrayCube, Cube
from edgehsi.core.errors import InputError
from edgehsi.core.line_statistics import LineStatistics
from edgehsi.core.spectra import Spectra
from edgehsi.formats.opening import open_reference
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.reference_fit import Fit
from edgehsi.formats.scaling import ScaledCube, ceiling_of

log = logging.getLogger(__name__)

# Shares of the brightest lines of a white. If some lines fall below the first, only those above the second are used.
_OFF_TILE = 0.7
_ON_TILE = 0.9
_BRIGHTEST_PERCENTILE = 95
_DARKEST_PERCENTILE = 20
_MAX_DARK_RISE = 0.3  # as a share of the level of the darkest lines
_NOISE_MARGIN = 3


@dataclass(frozen=True, eq=False)
class Reference:
    """A dark or white as it was measured. `mean` and `peak` are (bands, samples), in float64."""

    mean: Floats
    peak: Floats
    """The highest value of each element in any line."""
    noise: Floats | None = None
    """The `LineStatistics.noise` of each band."""
    flicker: float = 0.0
    ceiling: float | None = None
    """The highest count that its file states, or that its data type holds."""
    saturation: float | None = None
    """The highest count, only if its file states one."""
    capture: Capture = field(default_factory=Capture)
    name: str = "the reference"
    """What messages call it."""

    @classmethod
    def of(cls, statistics: LineStatistics) -> "Reference":
        """Make a reference of the lines that `statistics` has taken."""
        return cls(statistics.mean, statistics.peak, statistics.noise, statistics.flicker)


@contextmanager
def opened_reference(path: Path, kind: str, bands: Bands, samples: int, options: ReadOptions) -> Iterator[Cube]:
    """Open a "dark" or "white" for a scan of these `bands` and `samples`, as a cube.

    It may also be repeated spectra of a point spectrometer, or one camera frame.
    """
    opened = open_reference(path, kind, options)
    if isinstance(opened, Spectra):
        is_frame = len(opened.values) == samples
        yield ArrayCube(path, opened.values.T[None] if is_frame else opened.values[:, :, None], opened.bands)
        return

    try:
        # A frame that was saved as a matrix opens as an image of one band, with the scan's bands in rows or columns.
        rows, depth, columns = opened.shape
        has_bands_in_rows = rows == bands.count
        has_bands_in_columns = (rows, columns) == (samples, bands.count)
        if depth == 1 and bands.count > 1 and (has_bands_in_rows or has_bands_in_columns):
            frame = opened[:, 0]
            yield ArrayCube(path, (frame if has_bands_in_rows else frame.T)[None], Bands(bands.count))
        else:
            yield opened
    finally:
        opened.close()


def average_dark(cube: Cube, fit: Fit) -> Reference:
    """Average a dark. Lines that plainly saw light, as before a shutter has closed, are left out."""
    lines = range(len(cube))
    statistics, levels = _average(cube, lines)

    darkest = np.nanpercentile(levels, _DARKEST_PERCENTILE, method="lower")
    is_in_counts = np.array_equal(statistics.peak, statistics.peak.round())
    noise = max(_typical_noise(statistics), 1 if is_in_counts else 0)  # a dark near 0 may flicker by a count
    is_lit = levels - darkest > max(_MAX_DARK_RISE * abs(darkest), 2 * _NOISE_MARGIN * noise)
    if is_lit.any():
        message = "%s: %d of the %d lines of this dark are far brighter than the others, and are left out."
        log.warning(message, cube.path, is_lit.sum(), len(lines))
        statistics, _ = _average(cube, lines, ~is_lit)
    return _fitted(cube, statistics, fit)


def average_white(cube: Cube, fit: Fit, dark: Reference | None, lines: range | None = None) -> Reference:
    """Average these `lines` of a white, or all. Lines that were plainly taken off the tile are left out."""
    lines = range(len(cube)) if lines is None else lines
    statistics, levels = _average(cube, lines)

    light = levels - (0 if dark is None else np.nanmedian(dark.mean))
    brightest = np.nanpercentile(light, _BRIGHTEST_PERCENTILE, method="higher") if np.isfinite(light).any() else 0
    margin = max((1 - _OFF_TILE) * brightest, _NOISE_MARGIN * _typical_noise(statistics))
    if brightest > 0 and (brightest - light > margin).any():
        on_tile = light >= _ON_TILE * brightest
        log.warning(
            "%s: %d of the %d lines of this white are far darker than the others, and are left out. "
            "If the panel lies only in a part of it, give --white-region.",
            cube.path,
            np.count_nonzero(np.isfinite(light) & ~on_tile),
            len(lines),
        )
        statistics, _ = _average(cube, lines, on_tile)
    return _fitted(cube, statistics, fit)


def _typical_noise(statistics: LineStatistics) -> float:
    return 0.0 if statistics.noise is None else float(np.median(statistics.noise))


def _average(cube: Cube, lines: range, wanted: Mask | None = None) -> tuple[LineStatistics, Floats]:
    """Take the `wanted` ones of these lines, except lost ones. Also return each line's level, or NaN if not taken."""
    if isinstance(cube, ScaledCube) and not cube.rescales and cube.no_data == ceiling_of(cube.stored):
        cube = cube.stored  # GDAL's usual no-data value is also what a clipped element reads

    statistics = LineStatistics(*cube.shape[1:])
    levels = np.full(len(lines), np.nan)
    for start, chunk in cube.chunks(lines):
        has_signal = np.count_nonzero(chunk) > chunk.size / 2
        for number, line in enumerate(chunk, start):
            place = number - lines.start
            is_dropped = has_signal and not line.any()  # recording programs leave zeros for a frame that never came
            if cube.lost_as(number) is None and not is_dropped and (wanted is None or wanted[place]):
                statistics.add(line)
                finite = line[np.isfinite(line)]
                levels[place] = finite.mean(dtype=np.float64) if finite.size else np.nan
    if np.isnan(levels).all():
        raise InputError(f"{cube.path}: this reference holds no values. Take it again.")
    return statistics, levels


def _fitted(cube: Cube, statistics: LineStatistics, fit: Fit) -> Reference:
    """Crop and bin the statistics of a reference to the scan's shape, and add what its file states."""
    stored = cube.stored if isinstance(cube, ScaledCube) and not cube.rescales else cube
    reference = Reference.of(statistics)
    mean = reference.mean
    mean[~cube.usable_bands] = np.nan
    capture = cube.capture
    if capture.exposures is not None:
        capture = replace(capture, exposures=fit.pick_bands(capture.exposures)[:: fit.band_binning])
    if capture.white_scale is not None:
        capture = replace(capture, white_scale=fit.pick_bands(capture.white_scale))
    noise = None if reference.noise is None else fit.pick_bands(reference.noise)[:: fit.band_binning]
    return replace(
        reference,
        mean=fit.apply(mean, np.mean),
        peak=fit.apply(reference.peak, np.max),
        noise=None if noise is None else noise / np.sqrt(fit.elements),
        ceiling=ceiling_of(stored),
        saturation=cube.saturation,
        capture=capture,
        name=str(cube.path),
    )
