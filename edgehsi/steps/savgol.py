"""The `savgol` step: the Savitzky-Golay filter."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Linear


@dataclass
class SavitzkyGolay(Linear):
    """Smooth, or differentiate per nm, by fitting a polynomial of degree `order` to each `window` of bands."""

    name = "savgol"
    window: int = 11
    order: int = 2
    deriv: int = 0

    def __post_init__(self) -> None:
        self.require(self.window > 0 and self.window % 2, f"window must be odd and positive, but is {self.window}")
        self.require(0 <= self.order < self.window, f"order must be below the window, but is {self.order}")
        self.require(0 <= self.deriv <= self.order, f"deriv must be from 0 to the order, but is {self.deriv}")

    def connect(self, bands: Bands) -> None:
        super().connect(bands)
        longest = max(segment.stop - segment.start for segment in bands.segments)
        self.require(
            self.window <= longest,
            f"the window of {self.window} is longer than its input's {longest} neighbouring bands. Shorten it",
        )

    def build(self) -> Affine:
        rows = (row for segment in self.bands.segments for row in self._rows(segment))
        return Affine.from_rows(self.bands.count, rows)

    def _rows(self, segment: slice) -> Iterator[tuple[int, Floats]]:
        """Yield (first input, taps) for each band of a segment.

        Near the ends, the outermost window's polynomial is used. A segment shorter than the window is fitted whole.
        """
        window = min(self.window, segment.stop - segment.start)
        taps = _taps(window, min(self.order, window - 1), self.deriv)
        for band in range(segment.start, segment.stop):
            start = min(max(band - window // 2, segment.start), segment.stop - window)
            yield start, taps[band - start] / self.bands.spacing[band] ** self.deriv


def _taps(window: int, order: int, deriv: int) -> Floats:
    """Return a (window, window) matrix whose row i gives the fit's derivative, per band, at position i.

    Legendre polynomials keep the fit well conditioned.
    """
    if deriv > order:
        return np.zeros((window, window))
    positions = np.linspace(-1, 1, window)
    derivatives = legendre.legder(np.eye(order + 1), deriv, scl=2 / max(window - 1, 1))
    fit = np.linalg.pinv(legendre.legvander(positions, order))  # from a window's values to coefficients
    taps: Floats = legendre.legval(positions, derivatives).T @ fit
    taps[np.abs(taps) < 1e-14 * np.abs(taps).max()] = 0
    return taps
