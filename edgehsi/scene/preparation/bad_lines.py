"""Bad lines: the streaks that dead, stuck or erratic detector elements draw down one band."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edgehsi.core.arrays import Array, Floats32, Mask
from edgehsi.core.bands import Bands
from edgehsi.scene.preparation.corrected import known_mean, quantile

_NEIGHBOURS = 6  # the columns on each side that an element is compared with
_MAX_DONOR_DISTANCE = 4  # in columns
# The limits of a valid element's activity, as multiples of the median around it.
_MIN_ACTIVITY = 0.1
_MAX_ACTIVITY = 5.0
_MAX_SLOPE_LINES = 64


def find_bad_elements(sample: Floats32, good_bands: Mask) -> Mask:
    """Find the detector elements that vary far less, or far more, down the scene than their neighbours.

    `sample` is (lines, bands, samples), and the result is (bands, samples). Only good bands are examined.
    """
    bad = np.zeros(sample.shape[1:], dtype=bool)
    has_data = np.asarray(np.isfinite(sample).any(axis=(0, 1)))
    # A column without data in any band is dead if it has neighbours on both sides, and else the swath's edge.
    in_swath = np.logical_or.accumulate(has_data) & np.logical_or.accumulate(has_data[::-1])[::-1]

    for band in np.flatnonzero(good_bands):
        activity = known_mean(np.abs(np.diff(sample[:, band], axis=0)))
        padded = np.pad(activity, _NEIGHBOURS, constant_values=np.nan)
        usual = quantile(sliding_window_view(padded, 2 * _NEIGHBOURS + 1).T)
        is_normal = (activity >= _MIN_ACTIVITY * usual) & (activity <= _MAX_ACTIVITY * usual)
        bad[band] = (usual > 0) & in_swath & ~is_normal
    return bad


class _ElementRepair(NamedTuple):
    """How the values of one bad element are replaced."""

    band: int
    column: int
    donors: Array
    """The one or two valid columns to interpolate from."""
    weights: Array
    guide: int
    """The band that lends the detail which interpolation misses."""
    slope: float
    """The factor on that detail, or 0 if there is no guide."""


class Repair:
    """A correction that finds bad elements in a sample of lines, and replaces their values.

    A value is interpolated from the columns on either side. To that is added the detail that the nearest valid band
    has in the bad column itself.
    """

    def __init__(self, sample: Floats32, bands: Bands, good_bands: Mask) -> None:
        bad = find_bad_elements(sample, good_bands)
        self.count = int(bad.sum())
        """How many bad elements were found."""
        self._lost = bad.copy()
        self._repairs: list[_ElementRepair] = []
        for band, column in np.argwhere(bad).tolist():
            donors = _donor_columns(bad[band], column)
            if not len(donors):
                continue
            weights = 1 / np.abs(donors - column)

            is_valid_there = ~bad[:, [column, *donors]].any(axis=1)
            in_same_segment = bands.segment_of_band == bands.segment_of_band[band]
            candidates = np.flatnonzero(good_bands & is_valid_there & in_same_segment).tolist()
            guide = min(candidates, key=lambda other: abs(other - band), default=band)
            slope = 0.0
            if guide != band:
                slope = _detail_slope(sample, band, guide, ~bad[band] & ~bad[guide])

            self._repairs.append(_ElementRepair(band, column, donors, weights / weights.sum(), guide, slope))
            self._lost[band, column] = False
        self.lost = int(self._lost.sum())
        """How many bad elements are too far from a valid column to repair. Their values become NaN."""

    def __call__(self, lines: Floats32) -> None:
        for band, column, donors, weights, guide, slope in self._repairs:
            lines[:, band, column] = lines[:, band, donors] @ weights
            if slope:
                lines[:, band, column] += slope * (lines[:, guide, column] - lines[:, guide, donors] @ weights)
        lines[:, self._lost] = np.nan


def _donor_columns(bad_columns: Mask, column: int) -> Array:
    """Return the nearest valid column on each side of `column`, leaving out one that is too far away."""
    valid = np.flatnonzero(~bad_columns)
    position = np.searchsorted(valid, column)
    nearest = valid[max(position - 1, 0) : position + 1]
    return np.asarray(nearest[np.abs(nearest - column) <= _MAX_DONOR_DISTANCE])


def _detail_slope(sample: Floats32, band: int, guide: int, valid_columns: Mask) -> float:
    """Regress one band's departure from its neighbouring columns on that of the guide band."""
    lines = sample[:: 1 + len(sample) // _MAX_SLOPE_LINES]

    def detail_of(which: int) -> Array:
        curvature = np.diff(np.where(valid_columns, lines[:, which], np.nan), 2)
        return np.asarray(curvature - known_mean(curvature))  # this takes out the stripes

    own = detail_of(band)
    other = detail_of(guide)
    known = np.isfinite(own + other)
    return float(own[known] @ other[known] / max(other[known] @ other[known], 1e-300))
