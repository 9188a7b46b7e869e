from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Linear


@dataclass
class Bin(Linear):
    """Average every `size` neighbouring bands. What is left at the end of a run forms a smaller bin."""

    name = "bin"
    size: int = 2

    def __post_init__(self) -> None:
        self.require(self.size >= 1, f"size must be at least 1, but is {self.size}")

    def build(self) -> Affine:
        bins = (
            (start, min(self.size, run.stop - start))
            for run in self.bands.segments
            for start in range(run.start, run.stop, self.size)
        )
        return Affine.from_rows(self.bands.count, ((start, np.full(size, 1 / size)) for start, size in bins))

    @property
    def output_bands(self) -> Bands:
        bins = self.build()
        centres = self.bands.wavelengths_nm
        breaks = np.searchsorted(bins.starts, [run.start for run in self.bands.segments])
        return Bands(bins.outputs, None if centres is None else bins.apply(centres[None])[0], tuple(breaks.tolist()))
