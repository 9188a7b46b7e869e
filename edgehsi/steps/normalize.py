"""The `normalize` step, which divides each spectrum by a norm."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from edgehsi.core.affine import Primitive
from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Transform
from edgehsi.steps.primitives import Normalise


@dataclass
class Normalize(Transform):
    """Divide each spectrum by its `norm`: l2, l1 or max. `range` maps it onto 0 to 1."""

    name = "normalize"
    norm: Literal["l2", "l1", "max", "range"] = "l2"

    def apply(self, spectra: Floats) -> Floats:
        if self.norm == "range":
            lowest = spectra.min(axis=1, keepdims=True)
            return np.asarray((spectra - lowest) / np.ptp(spectra, axis=1, keepdims=True))
        order = {"l2": 2, "l1": 1, "max": np.inf}[self.norm]
        return np.asarray(spectra / np.linalg.norm(spectra, order, axis=1, keepdims=True))

    def lower(self) -> list[Primitive]:
        return [Normalise(self.norm)]
