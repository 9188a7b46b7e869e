from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Primitive
from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Transform
from edgehsi.steps.primitives import OverHull


@dataclass
class Continuum(Transform):
    """Divide each spectrum by its upper convex hull, which leaves the absorption features."""

    name = "continuum"

    def connect(self, bands: Bands) -> None:
        super().connect(bands)
        self.require(len(np.unique(bands.positions)) >= 3, f"it needs at least 3 bands, but its input has {bands}")

    def _axis(self) -> OverHull:
        """Bands at one wavelength are moved apart by a step that float32 can still see."""
        order = np.argsort(self.bands.positions, kind="stable")
        min_steps = 1e-6 * np.ptp(self.bands.positions) * np.arange(len(order))
        return OverHull(order, np.maximum.accumulate(self.bands.positions[order] - min_steps) + min_steps)

    def apply(self, spectra: Floats) -> Floats:
        """From each corner, the hull follows the steepest line to a later point."""
        axis = self._axis()
        values = spectra[:, axis.order]
        x = axis.positions
        hull = values.copy()
        corner = np.zeros(len(values), dtype=np.intp)
        while len(rows := np.flatnonzero(corner < len(x) - 1)):
            ahead = x - x[corner[rows], None]
            height = values[rows, corner[rows], None]
            slopes = np.where(ahead > 0, (values[rows] - height) / np.where(ahead > 0, ahead, 1), -np.inf)
            corner[rows] = np.maximum(len(x) - 1 - slopes[:, ::-1].argmax(axis=1), corner[rows] + 1)
            hull[rows] = np.where(ahead > 0, height + slopes.max(axis=1, keepdims=True) * ahead, hull[rows])
        return np.asarray((values / np.where(hull > 0, hull, np.nan))[:, np.argsort(axis.order)])

    def lower(self) -> list[Primitive]:
        return [self._axis()]
