"""Bad lines: the streaks that dead, stuck or erratic detector elements draw down one band."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edgehsi.core.arrays import Array, Floats32, Mask
from edgehsi.core.bands import Bands
from edgehsi.scene.preparation.corrected import known_mean, quantile

_NEIGHBOURS = 6
_REACH = 4
_WEAK = 0.1
_ERRATIC = 5.0


def find_bad_elements(sample: Floats32, good_bands: Mask) -> Mask:
    """(bands, samples): those that vary far less, or far more, down the scene than their neighbours."""
    bad = np.zeros(sample.shape[1:], dtype=bool)
    has_data = np.asarray(np.isfinite(sample).any(axis=(0, 1)))
    # A column without data in any band is dead if it has neighbours on both sides, and else the swath's edge.
    inside = np.logical_or.accumulate(has_data) & np.logical_or.accumulate(has_data[::-1])[::-1]
    for band in np.flatnonzero(good_bands):
        activity = known_mean(np.abs(np.diff(sample[:, band], axis=0)))
        around = sliding_window_view(np.pad(activity, _NEIGHBOURS, constant_values=np.nan), 2 * _NEIGHBOURS + 1)
        usual = quantile(around.T)
        bad[band] = (usual > 0) & inside & ~((activity >= _WEAK * usual) & (activity <= _ERRATIC * usual))
    return bad


class Repair:
    """From the columns on either side, plus the detail that the next sound band has in that very column."""

    def __init__(self, sample: Floats32, bands: Bands, good_bands: Mask) -> None:
        bad = find_bad_elements(sample, good_bands)
        self.count = int(bad.sum())
        self._lost = bad.copy()
        self._repairs: list[tuple[int, int, Array, Array, int, float]] = []
        for band, column in np.argwhere(bad).tolist():
            sound = np.flatnonzero(~bad[band])
            at = np.searchsorted(sound, column)
            donors = sound[max(at - 1, 0) : at + 1]
            donors = donors[np.abs(donors - column) <= _REACH]
            if not len(donors):
                continue
            weights = 1 / np.abs(donors - column)
            fit = (
                good_bands
                & ~bad[:, [column, *donors]].any(axis=1)
                & (bands.segment_of_band == bands.segment_of_band[band])
            )
            guide = min(np.flatnonzero(fit).tolist(), key=lambda other: abs(other - band), default=band)
            slope = _detail_slope(sample, band, guide, ~bad[band] & ~bad[guide]) if guide != band else 0.0
            self._repairs.append((band, column, donors, weights / weights.sum(), guide, slope))
            self._lost[band, column] = False
        self.lost = int(self._lost.sum())
        """Too far from a sound column. These become NaN."""

    def __call__(self, lines: Floats32) -> None:
        for band, column, donors, weights, guide, slope in self._repairs:
            lines[:, band, column] = lines[:, band, donors] @ weights
            if slope:
                lines[:, band, column] += slope * (lines[:, guide, column] - lines[:, guide, donors] @ weights)
        lines[:, self._lost] = np.nan


def _detail_slope(sample: Floats32, band: int, guide: int, sound: Mask) -> float:
    """Regresses one band's departure from its neighbouring columns on another's. Stripes are taken out first."""
    own, other = (np.diff(np.where(sound, sample[:: 1 + len(sample) // 64, each], np.nan), 2) for each in (band, guide))
    own = own - known_mean(own)
    other = other - known_mean(other)
    known = np.isfinite(own + other)
    return float(own[known] @ other[known] / max(other[known] @ other[known], 1e-300))
