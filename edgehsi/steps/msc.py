"""The `msc` step: multiplicative scatter correction."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Primitive
from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Examples, Transform
from edgehsi.steps.primitives import Rescale


@dataclass
class MultiplicativeScatter(Transform):
    """Regress each spectrum on the training mean, and remove the offset and slope."""

    name = "msc"
    learned = {"reference": ("inputs",)}

    def fit(self, examples: Examples) -> None:
        self.reference = examples.spectra.mean(axis=0)
        varies = np.ptp(self.reference) > 1e-9 * np.abs(examples.spectra).max()
        self.require(varies, "the mean spectrum is flat here. Put msc before the step that centres the spectra")

    def _regression(self) -> Rescale:
        """Return the weights whose dot products with a spectrum are its intercept and slope on the reference."""
        centred = self.reference - self.reference.mean()
        slope = centred / (centred @ centred)
        intercept = 1 / len(centred) - slope * self.reference.mean()
        return Rescale(intercept, slope)

    def apply(self, spectra: Floats) -> Floats:
        regression = self._regression()
        intercepts = spectra @ regression.shift[:, None]
        slopes = spectra @ regression.divisor[:, None]
        return np.asarray((spectra - intercepts) / slopes)

    def lower(self) -> list[Primitive]:
        return [self._regression()]
