"""The `snv` step: the standard normal variate."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Primitive
from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Transform
from edgehsi.steps.primitives import Normalise


@dataclass
class StandardNormalVariate(Transform):
    """Each spectrum less its mean, over its standard deviation. Removes brightness and offset."""

    name = "snv"

    def connect(self, bands: Bands) -> None:
        super().connect(bands)
        self.require(bands.count > 1, "it needs at least 2 bands, but its input has 1")

    def apply(self, spectra: Floats) -> Floats:
        centred = spectra - spectra.mean(axis=1, keepdims=True)
        return np.asarray(centred / spectra.std(axis=1, ddof=1, keepdims=True))

    def lower(self) -> list[Primitive]:
        return [Normalise("standard")]
