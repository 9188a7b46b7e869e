"""The `detrend` step, which removes a polynomial baseline."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Linear
from edgehsi.steps.primitives import Residual

_MAX_ORDER = 10


@dataclass
class Detrend(Linear):
    """Subtract the polynomial of degree `order` in wavelength that fits each spectrum best."""

    name = "detrend"
    order: int = 2

    def connect(self, bands: Bands) -> None:
        super().connect(bands)
        max_order = min(len(np.unique(bands.positions)) - 2, _MAX_ORDER)
        self.require(
            0 <= self.order <= max_order, f"with {bands}, order must be from 0 to {max_order}, but is {self.order}"
        )

    def build(self) -> Affine:
        positions = self.bands.positions
        scaled = np.interp(positions, (positions.min(), positions.max()), (-1, 1))
        polynomials = np.polynomial.legendre.legvander(scaled, self.order)
        orthonormal = np.linalg.qr(polynomials).Q
        return Residual.of(orthonormal.T)
