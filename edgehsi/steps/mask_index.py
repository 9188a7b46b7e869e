"""The `mask_index` step, which tells the background by a normalised difference index."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.bands import Bands
from edgehsi.steps.ratio_mask import RatioMask

_TOLERANCE_NM = 10  # how far the nearest band may be, unless the bands are spaced more widely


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
        """Return the index of the band nearest to a wavelength. Raises InputError if none is near."""
        distances = np.abs(self.bands.positions - wavelength_nm)
        band = int(distances.argmin())
        near = distances[band] <= max(abs(self.bands.spacing[band]), _TOLERANCE_NM)
        self.require(near, f"its input ({self.bands}) has no band near {wavelength_nm:g} nm")
        return band

    def _ratio(self) -> Affine:
        matrix = np.zeros((2, self.bands.count))
        columns = [self._nearest(self.a), self._nearest(self.b)]
        matrix[0, columns] = [1, -1]
        matrix[1, columns] = [1, 1]
        return Affine.dense(matrix)
