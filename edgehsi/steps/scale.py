"""The `scale` step, which standardises each feature."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.steps.base import Examples, Linear

_ROUNDING = 1e-9


@dataclass
class Scale(Linear):
    """Give each feature mean 0 and standard deviation 1 over the training pixels."""

    name = "scale"
    learned = {"mean": ("inputs",), "deviation": ("inputs",)}

    def fit(self, examples: Examples) -> None:
        self.mean = examples.spectra.mean(axis=0)
        deviation = examples.spectra.std(axis=0)
        # A feature that varies by rounding alone must not be blown up into a signal.
        constant = deviation <= _ROUNDING * np.maximum(np.abs(self.mean), deviation.max() * 1e-3)
        self.deviation = np.where(constant, 1.0, deviation)

    def build(self) -> Affine:
        return Affine.diagonal(1 / self.deviation, -self.mean / self.deviation)
