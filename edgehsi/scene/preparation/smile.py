"""Smile: band centres that drift across the track. It shows in the sharp features that all pixels share."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from edgehsi.core.arrays import Array, Floats, Floats32, Indices, Mask
from edgehsi.core.bands import Bands
from edgehsi.scene.preparation.corrected import known_mean

_TAPS = 4
_MIN_BANDS = 8
_STEPS = 5
_MAX_SHIFT_BANDS = 1.0
_MIN_SHARE_EXPLAINED = 0.5


@dataclass(frozen=True)
class Smile:
    """Of one detector."""

    first_band: int
    last_band: int
    span: float | None
    """From the lowest centre to the highest, in nm or else in bands. None if no smile was evident."""


class Desmile:
    """Resamples each column to the wavelengths of the average one, along a parabola for each detector."""

    def __init__(self, sample: Floats32, bands: Bands, good_bands: Mask) -> None:
        means = known_mean(sample)
        good = np.flatnonzero(good_bands & np.isfinite(means).any(axis=1))
        self.smiles: list[Smile] = []
        self._runs: list[tuple[slice, Indices, Floats32]] = []
        for detector in bands.segments:
            own = good[(good >= detector.start) & (good < detector.stop)]
            parts = np.split(own, np.flatnonzero(np.diff(own) > 1) + 1)
            runs = [slice(int(part[0]), int(part[-1]) + 1) for part in parts if len(part) >= _TAPS]
            if not runs:
                continue
            shifts = _estimate([means[run] for run in runs])
            span = None if shifts is None else float(np.ptp(shifts) * np.median(np.abs(bands.spacing[own])))
            self.smiles.append(Smile(int(own[0]) + 1, int(own[-1]) + 1, span))
            if shifts is not None:
                self._runs += [(run, *_taps(run.stop - run.start, shifts)) for run in runs]

    def __call__(self, lines: Floats32) -> None:
        for run, first, weights in self._runs:
            for line in lines:
                line[run] = _resampled(line[run], first, weights)


def _taps(count: int, shifts: Floats) -> tuple[Indices, Floats32]:
    """Cubic Lagrange interpolation at each band less its column's shift."""
    places = np.arange(count)[:, None] - shifts
    first = np.clip(np.floor(places).astype(np.intp) - 1, 0, count - _TAPS)
    taps = range(_TAPS)
    weights = [np.prod([(places - first - k) / (tap - k) for k in taps if k != tap], axis=0) for tap in taps]
    return first, np.array(weights, np.float32)


def _resampled(line: Array, first: Indices, weights: Floats32) -> Array:
    return np.asarray(sum(weights[tap] * np.take_along_axis(line[tap:], first, 0) for tap in range(_TAPS)))


def _estimate(runs: list[Floats]) -> Floats | None:
    """How many bands too high each column's centres lie, from its mean spectrum."""
    runs = [run for run in runs if len(run) >= _MIN_BANDS]
    known = np.all([np.isfinite(run).all(axis=0) for run in runs], axis=0)
    if not runs or known.sum() < _MIN_BANDS:
        return None
    across = np.linspace(-1, 1, len(known))
    shifts: Array = np.zeros(len(known))
    for _ in range(_STEPS):
        level = [_resampled(run, *_taps(len(run), shifts))[:, known] for run in runs]
        measured = shifts[known] + _remaining_shifts(level)
        shifts = legendre.legval(across, legendre.legfit(across[known], measured, 2))
        if np.abs(shifts).max() > _MAX_SHIFT_BANDS:
            return None
    is_evident = np.var(measured - shifts[known]) < (1 - _MIN_SHARE_EXPLAINED) * np.var(measured)
    return shifts if is_evident else None


def _remaining_shifts(runs: list[Array]) -> Floats:
    """Only the curvature of a spectrum's ratio to the average is used, which the ground hardly has."""
    seen = []
    expected = []
    for run in runs:
        average = run.mean(axis=1)
        # Deep in an absorption there is only noise.
        scale = np.maximum(average, 0.1 * np.abs(average).max() + 1e-30)
        brightness = np.maximum(average @ run / max(average @ average, 1e-300), 1e-6)
        seen.append(np.diff((run / brightness - average[:, None]) / scale[:, None], 2, axis=0))
        expected.append(np.diff(np.gradient(average) / scale, 2))
    pattern = np.concatenate(expected)
    return np.asarray(pattern @ np.concatenate(seen) / max(pattern @ pattern, 1e-300))
