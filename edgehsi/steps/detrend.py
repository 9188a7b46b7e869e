from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Linear
from edgehsi.steps.primitives import Residual


@dataclass
class Detrend(Linear):
    """Subtract the polynomial of degree `order` in wavelength that fits each spectrum best."""

    name = "detrend"
    order: int = 2

    def connect(self, bands: Bands) -> None:
        super().connect(bands)
        most = min(len(np.unique(bands.positions)) - 2, 10)
        self.require(0 <= self.order <= most, f"with {bands}, order must be from 0 to {most}, but is {self.order}")

    def build(self) -> Affine:
        places = self.bands.positions
        scaled = np.interp(places, (places.min(), places.max()), (-1, 1))
        return Residual.of(np.linalg.qr(np.polynomial.legendre.legvander(scaled, self.order)).Q.T)
