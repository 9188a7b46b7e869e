"""The `red_edge` step, which describes the steep rise in the reflectance of vegetation near 700 nm."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Transform
from edgehsi.steps.derivative import Derivative

_MIN_BANDS = 3


@dataclass(frozen=True, eq=False)
class Peak(Primitive):
    """Gives three features of a curve over rising `positions`: where it is highest, that value, and its integral.

    The position is the vertex of a parabola through the highest input and its two neighbours, where it has both.
    """

    positions: Floats


@dataclass
class RedEdge(Transform):
    """Three features from the first derivative between `low` and `high` nm: the wavelength of its peak, the peak's
    height, and the area under it. Give it reflectance, and follow it with `scale`."""

    name = "red_edge"
    low: float = 630.0
    high: float = 760.0

    def __post_init__(self) -> None:
        self.require(self.low < self.high, "low must be below high")

    def connect(self, bands: Bands) -> None:
        super().connect(bands)
        self.require_wavelengths()
        segment_lengths = np.bincount(bands.segment_of_band)
        has_neighbour = segment_lengths[bands.segment_of_band] > 1
        inside = np.flatnonzero((bands.positions >= self.low) & (bands.positions <= self.high) & has_neighbour)
        self.require(
            len(inside) >= _MIN_BANDS,
            f"it needs {_MIN_BANDS} bands in {self.low:g}-{self.high:g} nm, but finds {len(inside)} among {bands}",
        )
        inside = inside[np.argsort(bands.positions[inside], kind="stable")]

        derivative = Derivative()
        derivative.connect(bands)
        self._slopes = derivative.build().take(inside)
        self._nm = bands.positions[inside]

    @property
    def output_bands(self) -> Bands:
        return Bands(3, breaks=(1, 2))

    def apply(self, spectra: Floats) -> Floats:
        slopes = self._slopes.apply(spectra)
        last = len(self._nm) - 1
        top = slopes.argmax(axis=1)
        rows = np.arange(len(top))
        before = slopes[rows, np.maximum(top - 1, 0)]
        peak = slopes[rows, top]
        after = slopes[rows, np.minimum(top + 1, last)]

        # The vertex of the parabola through those three lies `shift` bands from the highest.
        inner = (top > 0) & (top < last)
        shift = np.divide(after - before, 2 * (peak - before + peak - after), out=np.zeros(len(top)), where=inner)
        position = np.interp(top + shift, np.arange(last + 1), self._nm)
        return np.column_stack([position, peak, np.trapezoid(slopes, self._nm)])

    def lower(self) -> list[Primitive]:
        middle = self._nm.mean()  # from which float32 keeps more of the position's digits
        add_middle = Affine.identity(3).shifted(np.array([middle, 0, 0]))
        return [self._slopes, Peak(self._nm - middle), add_middle]
