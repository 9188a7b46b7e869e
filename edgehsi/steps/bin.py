"""The `bin` step, which averages neighbouring bands."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Linear


@dataclass
class Bin(Linear):
    """Average every `size` neighbouring bands. What is left at the end of a segment forms a smaller bin."""

    name = "bin"
    size: int = 2

    def __post_init__(self) -> None:
        self.require(self.size >= 1, f"size must be at least 1, but is {self.size}")

    def build(self) -> Affine:
        rows = []
        for segment in self.bands.segments:
            for start in range(segment.start, segment.stop, self.size):
                size = min(self.size, segment.stop - start)
                rows.append((start, np.full(size, 1 / size)))
        return Affine.from_rows(self.bands.count, rows)

    @property
    def output_bands(self) -> Bands:
        bins = self.build()
        centres = self.bands.wavelengths_nm
        if centres is not None:
            centres = bins.apply(centres[None])[0]
        breaks = np.searchsorted(bins.starts, [segment.start for segment in self.bands.segments])
        return Bands(bins.outputs, centres, tuple(breaks.tolist()))
