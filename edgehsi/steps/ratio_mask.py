from abc import abstractmethod

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Floats, Mask
from edgehsi.core.line import Flag
from edgehsi.steps.base import Filter
from edgehsi.steps.primitives import Gate


class RatioMask(Filter):
    reason = Flag.MASKED
    low: float | None
    high: float | None

    def __post_init__(self) -> None:
        self.require(self.low is not None or self.high is not None, "give low, high or both")
        self.require(self.low is None or self.high is None or self.low < self.high, "low must be below high")

    @abstractmethod
    def _ratio(self) -> Affine: ...

    def _gate(self) -> Gate:
        return Gate(
            self._ratio(), -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high
        )

    def excludes(self, spectra: Floats) -> Mask:
        gate = self._gate()
        ratio = np.divide(*gate.ratio.apply(spectra).T)
        return np.asarray(~((ratio >= gate.low) & (ratio <= gate.high)))

    def lower(self) -> list[Primitive]:
        return [self._gate()]
