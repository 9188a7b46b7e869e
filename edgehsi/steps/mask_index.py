from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.bands import Bands
from edgehsi.steps.ratio_mask import RatioMask


@dataclass
class IndexMask(RatioMask):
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
