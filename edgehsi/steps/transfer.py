"""The `transfer` step, which `edgehsi adapt` puts before a model's own."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats, Indices
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Examples, Linear


@dataclass
class Transfer(Linear):
    """Make another instrument's or day's spectra look like those of the training. `edgehsi adapt` adds it."""

    name = "transfer"
    model_format = 2
    learned = {"starts": ("inputs",), "taps": ("inputs", "taps"), "offset": ("inputs",)}

    @classmethod
    def of(cls, affine: Affine, bands: Bands) -> "Transfer":
        """Return the fitted step for a map from these bands to themselves."""
        step = cls()
        step.connect(bands)
        width = max(int((affine.stops - affine.starts).max()), 1)
        step.starts = affine.starts
        step.taps = np.array([np.pad(taps, (0, width - len(taps))) for taps in affine.taps])
        step.offset = affine.offset
        return step

    def fit(self, examples: Examples) -> None:
        """Change nothing, so that the recipe of an adapted model can be trained anew as it stands."""
        count = self.bands.count
        self.starts: Indices = np.arange(count)
        self.taps: Floats = np.ones((count, 1))
        self.offset: Floats = np.zeros(count)

    def build(self) -> Affine:
        return Affine.from_rows(self.bands.count, zip(self.starts.astype(int), self.taps, strict=True), self.offset)
