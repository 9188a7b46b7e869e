from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Linear


@dataclass
class Derivative(Linear):
    """The central difference of `order` 1 or 2, per nm."""

    name = "derivative"
    order: int = 1

    def __post_init__(self) -> None:
        self.require(self.order in (1, 2), f"order must be 1 or 2, but is {self.order}")

    def connect(self, bands: Bands) -> None:
        super().connect(bands)
        enough = any(run.stop - run.start > self.order for run in bands.segments)
        self.require(enough, f"it needs {self.order + 1} neighbouring bands, which its input ({bands}) lacks")

    def build(self) -> Affine:
        return Affine.from_rows(self.bands.count, (row for run in self.bands.segments for row in self._rows(run)))

    def _rows(self, run: slice) -> Iterator[tuple[int, Floats]]:
        """At the ends of a run, the first order is one-sided and the second repeats its neighbour."""
        places = self.bands.positions
        for band in range(run.start, run.stop):
            if run.stop - run.start <= self.order:
                yield band, np.zeros(1)
            elif self.order == 1:
                before = max(band - 1, run.start)
                after = min(band + 1, run.stop - 1)
                taps = np.array([-1.0, 0.0, 1.0] if after - before == 2 else [-1.0, 1.0])
                yield before, taps / (places[after] - places[before])
            else:
                start = min(max(band - 1, run.start), run.stop - 3)
                back, ahead = np.diff(places[start : start + 3])
                yield start, 2 * np.array([ahead, -(back + ahead), back]) / (back * ahead * (back + ahead))
