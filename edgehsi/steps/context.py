"""The `context` step, which gives the classifier each pixel's surroundings as further features."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Patch, Pooling
from edgehsi.steps.windows import check_window, window_sums


@dataclass
class Context(Pooling):
    """Join each pixel's features to their mean over `size` x `size` pixels. `weight` is the mean's share."""

    name = "context"
    size: int = 5
    weight: float = 0.5

    def __post_init__(self) -> None:
        check_window(self, self.size)
        self.require(0 < self.weight < 1, f"weight is between 0 and 1, but is {self.weight}")

    @property
    def delay_lines(self) -> int:
        return self.size // 2

    @property
    def output_bands(self) -> Bands:
        return Bands(2 * self.bands.count, breaks=(self.bands.count,))

    @property
    def factors(self) -> tuple[float, float]:
        """The multipliers of the pixel's own features and of the mean. Both are 1 at equal weight."""
        return (2 - 2 * self.weight) ** 0.5, (2 * self.weight) ** 0.5

    def apply(self, spectra: Floats) -> Floats:
        return np.hstack([spectra * factor for factor in self.factors])

    def apply_to_patch(self, patch: Patch) -> Floats:
        counts = np.maximum(window_sums(patch.valid.astype(np.intp), self.size), 1)
        means = window_sums(patch.values * patch.valid[..., None], self.size) / counts[..., None]
        pixel_factor, mean_factor = self.factors
        return np.concatenate([patch.values * pixel_factor, means * mean_factor], axis=-1)
