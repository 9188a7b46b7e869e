"""Smile: band centres that drift across the track. It shows in the sharp features that all pixels share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from edgehsi.core.arrays import Array, Floats, Floats32, Indices, Mask
from edgehsi.core.bands import Bands
from edgehsi.scene.preparation.corrected import known_mean

_TAPS = 4  # of cubic interpolation
_MIN_BANDS = 8  # in a segment that smile is measured in
_MIN_COLUMNS = 8
_ITERATIONS = 5
_MAX_SHIFT_BANDS = 1.0
_MIN_SHARE_EXPLAINED = 0.5  # of the variance of the columns' shifts, by the parabola
_STRETCHES = 4  # of the track, in each of which the smile must show
_MIN_SHARE_IN_STRETCH = 0.5  # of its size over the whole scene
_MIN_LIKENESS = 0.4  # the cosine between what the columns differ by, and what a shift would make them differ by
_ABSORPTION_FLOOR = 0.1  # as a share of the brightest band


@dataclass(frozen=True)
class SmileReport:
    """The smile that was found in one detector. Its first and last good bands are numbered from 1."""

    first_band: int
    last_band: int
    span: float | None
    """How far a band's centre drifts across the track, in nm or else in bands. None if no smile was evident."""


class Desmile:
    """A correction that resamples each column to the wavelengths of the average column.

    Each of `bands.segments` is taken as one detector, whose shift is a parabola across the track. A detector without
    evident smile is left as it is. Interpolation stays within segments of consecutive good bands.
    """

    def __init__(self, sample: Floats32, bands: Bands, good_bands: Mask) -> None:
        means = known_mean(sample)
        good = np.flatnonzero(good_bands & np.isfinite(means).any(axis=1))
        self.smiles: list[SmileReport] = []
        self._interpolations: list[tuple[slice, Indices, Floats32]] = []
        for detector in bands.segments:
            own_bands = good[(good >= detector.start) & (good < detector.stop)]
            segments = _consecutive_segments(own_bands)
            if not segments:
                continue

            shifts = _evident_shifts(sample, means, [each for each in segments if each.stop - each.start >= _MIN_BANDS])
            span = None
            if shifts is not None:
                span = float(np.ptp(shifts) * np.median(np.abs(bands.spacing[own_bands])))
                for segment in segments:
                    first, weights = _taps(segment.stop - segment.start, shifts)
                    self._interpolations.append((segment, first, weights))
            self.smiles.append(SmileReport(int(own_bands[0]) + 1, int(own_bands[-1]) + 1, span))

    def __call__(self, lines: Floats32) -> None:
        for segment, first, weights in self._interpolations:
            for line in lines:
                line[segment] = _resampled(line[segment], first, weights)


def _consecutive_segments(band_indices: Indices) -> list[slice]:
    """Split rising band indices at their gaps, and keep the segments that are long enough to interpolate in."""
    parts = np.split(band_indices, np.flatnonzero(np.diff(band_indices) > 1) + 1)
    return [slice(int(part[0]), int(part[-1]) + 1) for part in parts if len(part) >= _TAPS]


def _taps(band_count: int, shifts: Floats) -> tuple[Indices, Floats32]:
    """Prepare cubic Lagrange interpolation at each band less its column's shift.

    Returns the first band that each value reads, as (bands, samples), and the weights, as (taps, bands, samples).
    """
    positions = np.arange(band_count)[:, None] - shifts
    first = np.clip(np.floor(positions).astype(np.intp) - 1, 0, band_count - _TAPS)
    weights = []
    for tap in range(_TAPS):
        factors = [(positions - first - other) / (tap - other) for other in range(_TAPS) if other != tap]
        weights.append(np.prod(factors, axis=0))
    return first, np.array(weights, np.float32)


def _resampled(line: Array, first: Indices, weights: Floats32) -> Array:
    """Interpolate one segment of a line, (bands, samples), with what `_taps` prepared."""
    return np.asarray(sum(weights[tap] * np.take_along_axis(line[tap:], first, 0) for tap in range(_TAPS)))


def _evident_shifts(sample: Floats32, means: Floats, segments: list[slice]) -> Floats | None:
    """Estimate how many bands too high each column's centres lie, or return None if no smile is evident.

    The ground too can differ from one side of a scene to the other. A smile, unlike that, is a parabola, is the same
    all along the track, and looks like a shift in all the features of a spectrum at once.
    """
    whole = [means[segment] for segment in segments]
    estimate = _estimate_shifts(whole)
    if estimate is None or estimate.share_explained < _MIN_SHARE_EXPLAINED:
        return None
    smile = estimate.shifts - estimate.shifts.mean()

    pattern, observed = _curvatures([each[:, estimate.known] for each in whole])
    departure = observed @ (smile[estimate.known] - smile[estimate.known].mean())
    if departure @ pattern <= _MIN_LIKENESS * np.linalg.norm(departure) * np.linalg.norm(pattern):
        return None

    for lines in np.array_split(sample, _STRETCHES):
        own_means = [known_mean(lines[:, segment]) for segment in segments]
        if np.isnan(own_means[0]).all():  # a stretch of fill
            continue
        own = _estimate_shifts(own_means)
        if own is None or own.shifts @ smile < _MIN_SHARE_IN_STRETCH * (smile @ smile):
            return None
    return estimate.shifts


class _Estimate(NamedTuple):
    """A parabola of shifts, in bands, for each column."""

    shifts: Floats
    known: Mask
    """The columns that it was measured in."""
    share_explained: float
    """How much of the variance of their measured shifts it accounts for."""


def _estimate_shifts(segments: list[Floats]) -> _Estimate | None:
    """Fit the parabola, or return None if there are too few data or it grows beyond any smile.

    Each segment holds the columns' mean spectra, as (bands, samples). Each iteration undoes the shifts found so far,
    measures what remains, and fits a parabola to the sum.
    """
    known = np.all([np.isfinite(segment).all(axis=0) for segment in segments], axis=0)
    if not segments or known.sum() < _MIN_COLUMNS:
        return None

    across = np.linspace(-1, 1, len(known))
    shifts: Array = np.zeros(len(known))
    for _ in range(_ITERATIONS):
        straightened = []
        for segment in segments:
            first, weights = _taps(len(segment), shifts)
            straightened.append(_resampled(segment, first, weights)[:, known])
        pattern, observed = _curvatures(straightened)
        measured = shifts[known] + pattern @ observed / np.maximum(pattern @ pattern, 1e-300)
        shifts = legendre.legval(across, legendre.legfit(across[known], measured, 2))
        if np.abs(shifts).max() > _MAX_SHIFT_BANDS:
            return None

    return _Estimate(shifts, known, 1 - float(np.var(measured - shifts[known])) / max(float(np.var(measured)), 1e-300))


def _curvatures(segments: list[Array]) -> tuple[Floats, Floats]:
    """Return how a shift of one band would bend a spectrum, and how each column's is bent, as (values, samples).

    A small shift adds a multiple of the average's slope, so least squares on the two gives its size. Only the curvature
    of a spectrum's ratio to the average is used, because the ground hardly has any.
    """
    observed = []
    expected = []
    for segment in segments:
        average = segment.mean(axis=1)
        # Deep in an absorption there is only noise.
        scale = np.maximum(average, _ABSORPTION_FLOOR * np.abs(average).max() + 1e-30)
        brightness = np.maximum(average @ segment / max(average @ average, 1e-300), 1e-6)
        departure = (segment / brightness - average[:, None]) / scale[:, None]
        observed.append(np.diff(departure, 2, axis=0))
        expected.append(np.diff(np.gradient(average) / scale, 2))
    return np.concatenate(expected), np.concatenate(observed)
