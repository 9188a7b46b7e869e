from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Floats, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.line import Flag
from edgehsi.steps.base import Filter
from edgehsi.steps.primitives import Gate


class _Mask(Filter):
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


@dataclass
class BrightnessMask(_Mask):
    """Classify only pixels whose mean is from `low` to `high`. The rest are background, with label 0."""

    name = "mask"
    low: float | None = 0.1
    high: float | None = None

    def _ratio(self) -> Affine:
        mean = np.full(self.bands.count, 1 / self.bands.count)
        return Affine.dense(np.stack([mean, 0 * mean]), np.array([0.0, 1.0]))


@dataclass
class IndexMask(_Mask):
    """Classify only pixels whose (a - b) / (a + b), at those wavelengths, is from `low` to `high`. By default NDVI."""

    name = "mask_index"
    a: float = 800.0
    b: float = 670.0
    low: float | None = 0.3
    high: float | None = None

    def connect(self, bands: Bands) -> None:
        super().connect(bands)
        self.require_wavelengths()
        self.require(self._nearest(self.a) != self._nearest(self.b), "a and b fall on the same band")

    def _nearest(self, wavelength_nm: float) -> int:
        distances = np.abs(self.bands.positions - wavelength_nm)
        band = int(distances.argmin())
        near = distances[band] <= max(abs(self.bands.spacing[band]), 10)
        self.require(near, f"its input ({self.bands}) has no band near {wavelength_nm:g} nm")
        return band

    def _ratio(self) -> Affine:
        matrix = np.zeros((2, self.bands.count))
        matrix[:, [self._nearest(self.a), self._nearest(self.b)]] = [[1, -1], [1, 1]]
        return Affine.dense(matrix)
