"""The `mask` step, which tells the background by its brightness."""

from dataclasses import dataclass

from edgehsi.core.affine import Affine
from edgehsi.steps.ratio_mask import RatioMask, mean_as_ratio


@dataclass
class BrightnessMask(RatioMask):
    """Classify only pixels whose mean is from `low` to `high`. The rest are background, with label 0."""

    name = "mask"
    low: float | None = 0.1
    high: float | None = None

    def _ratio(self) -> Affine:
        return mean_as_ratio(self.bands.count)
