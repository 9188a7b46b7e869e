"""The `mask` step, which tells the background by its brightness."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.steps.ratio_mask import RatioMask


@dataclass
class BrightnessMask(RatioMask):
    """Classify only pixels whose mean is from `low` to `high`. The rest are background, with label 0."""

    name = "mask"
    low: float | None = 0.1
    high: float | None = None

    def _ratio(self) -> Affine:
        """Return the map for the mean over the constant 1."""
        mean = np.full(self.bands.count, 1 / self.bands.count)
        return Affine.dense(np.stack([mean, 0 * mean]), np.array([0.0, 1.0]))
