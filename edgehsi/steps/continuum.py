"""The `continuum` step: continuum removal."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Primitive
from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Transform
from edgehsi.steps.primitives import DivideByHull


@dataclass
class Continuum(Transform):
    """Divide each spectrum by its upper convex hull, which leaves the absorption features."""

    name = "continuum"

    def connect(self, bands: Bands) -> None:
        super().connect(bands)
        self.require(len(np.unique(bands.positions)) >= 3, f"it needs at least 3 bands, but its input has {bands}")

    def _over_hull(self) -> DivideByHull:
        """Sort the bands by position. Those at one wavelength are moved apart by a step that float32 can still see."""
        order = np.argsort(self.bands.positions, kind="stable")
        min_steps = 1e-6 * np.ptp(self.bands.positions) * np.arange(len(order))
        rising = np.maximum.accumulate(self.bands.positions[order] - min_steps) + min_steps
        return DivideByHull(order, rising)

    def apply(self, spectra: Floats) -> Floats:
        axis = self._over_hull()
        values = spectra[:, axis.order]
        hull = _upper_hull(values, axis.positions)
        ratios = values / np.where(hull > 0, hull, np.nan)
        return np.asarray(ratios[:, np.argsort(axis.order)])

    def lower(self) -> list[Primitive]:
        return [self._over_hull()]


def _upper_hull(values: Floats, positions: Floats) -> Floats:
    """Return the height of each row's upper convex hull at each of the rising `positions`.

    From each corner, the hull follows the steepest line to a later point. All rows advance together, a corner a round.
    """
    last = len(positions) - 1
    hull = values.copy()
    corner = np.zeros(len(values), dtype=np.intp)
    while (corner < last).any():
        rows = np.flatnonzero(corner < last)
        distance = positions - positions[corner[rows], None]
        is_ahead = distance > 0
        height = values[rows, corner[rows], None]
        slopes = (values[rows] - height) / np.where(is_ahead, distance, 1)
        slopes = np.where(is_ahead, slopes, -np.inf)

        steepest = last - slopes[:, ::-1].argmax(axis=1)  # the farthest, in a tie
        corner[rows] = np.maximum(steepest, corner[rows] + 1)
        edge = height + slopes.max(axis=1, keepdims=True) * distance
        hull[rows] = np.where(is_ahead, edge, hull[rows])
    return hull
