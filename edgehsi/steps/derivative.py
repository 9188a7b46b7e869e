"""The `derivative` step: finite differences along the spectrum."""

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
        enough = any(segment.stop - segment.start > self.order for segment in bands.segments)
        self.require(enough, f"it needs {self.order + 1} neighbouring bands, which its input ({bands}) lacks")

    def build(self) -> Affine:
        rows = (row for segment in self.bands.segments for row in self._rows(segment))
        return Affine.from_rows(self.bands.count, rows)

    def _rows(self, segment: slice) -> Iterator[tuple[int, Floats]]:
        """Yield (first input, taps) for each band of a segment. A segment too short for the order gives zeros.

        At the ends of a segment, the first order is one-sided and the second repeats its neighbour.
        """
        positions = self.bands.positions
        for band in range(segment.start, segment.stop):
            if segment.stop - segment.start <= self.order:
                yield band, np.zeros(1)
            elif self.order == 1:
                before = max(band - 1, segment.start)
                after = min(band + 1, segment.stop - 1)
                taps = np.array([-1.0, 0.0, 1.0] if after - before == 2 else [-1.0, 1.0])
                yield before, taps / (positions[after] - positions[before])
            else:
                start = min(max(band - 1, segment.start), segment.stop - 3)
                back, ahead = np.diff(positions[start : start + 3])
                yield start, 2 * np.array([ahead, -(back + ahead), back]) / (back * ahead * (back + ahead))
