"""The base of the steps that mask out the background: `mask` and `mask_index`."""

from abc import abstractmethod

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Floats, Mask
from edgehsi.core.line import Flag
from edgehsi.steps.base import Filter
from edgehsi.steps.primitives import Gate


class RatioMask(Filter):
    """A filter that masks a pixel unless a ratio of its features is from `low` to `high`. None is no limit."""

    reason = Flag.MASKED
    low: float | None
    high: float | None

    def __post_init__(self) -> None:
        self.require(self.low is not None or self.high is not None, "give low, high or both")
        self.require(self.low is None or self.high is None or self.low < self.high, "low must be below high")

    @abstractmethod
    def _ratio(self) -> Affine:
        """Return a map with two outputs: the ratio's numerator and its denominator."""

    def _gate(self) -> Gate:
        low = -np.inf if self.low is None else self.low
        high = np.inf if self.high is None else self.high
        return Gate(self._ratio(), low, high)

    def excludes(self, spectra: Floats) -> Mask:
        gate = self._gate()
        numerator, denominator = gate.ratio.apply(spectra).T
        ratio = numerator / denominator
        is_within = (ratio >= gate.low) & (ratio <= gate.high)  # false for NaN
        return np.asarray(~is_within)

    def lower(self) -> list[Primitive]:
        return [self._gate()]


def mean_as_ratio(bands: int) -> Affine:
    """Return the map for a gate on brightness, whose ratio is the mean over the constant 1."""
    mean = np.full(bands, 1 / bands)
    return Affine.dense(np.stack([mean, 0 * mean]), np.array([0.0, 1.0]))
