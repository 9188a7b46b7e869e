"""The `absorbance` step, which converts reflectance to apparent absorbance."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Primitive
from edgehsi.core.arrays import Floats
from edgehsi.steps import primitives
from edgehsi.steps.base import Transform


@dataclass
class Absorbance(Transform):
    """log10(1 / reflectance). Values below `floor` count as `floor`."""

    name = "absorbance"
    floor: float = 1e-4

    def __post_init__(self) -> None:
        self.require(1e-30 <= self.floor <= 1e30, f"floor must be above 0, but is {self.floor}")

    def apply(self, spectra: Floats) -> Floats:
        return -np.log10(np.maximum(spectra, self.floor))

    def lower(self) -> list[Primitive]:
        return [primitives.Absorbance(self.floor)]
