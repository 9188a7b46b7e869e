"""A cube with corrections applied as it is read, and the sample of lines that they are learned from."""

from collections.abc import Callable

import numpy as np

from edgehsi.core.arrays import Array, Floats32
from edgehsi.core.cube import Cube

Correction = Callable[[Floats32], None]
"""A function that corrects an array of (lines, bands, samples) in place."""

_SAMPLE_BYTES = 128 << 20
_MIN_SAMPLE_LINES = 64


class CorrectedCube(Cube):
    """A float32 view of another cube, which applies its `corrections` in order to whatever is read.

    NaN stands for no data. Infinite values, and pixels that are zero in every band, become NaN before any correction.
    """

    def __init__(self, source: Cube) -> None:
        super().__init__(source.path, len(source), source.bands, source.shape[2], np.float32)
        self.files = source.files
        self.georeference = source.georeference
        self.simulated = source.simulated
        self.good_bands = source.good_bands
        self.corrections: list[Correction] = []
        self._source = source

    def read_into(self, start: int, out: Array) -> None:
        lines = self._source.read(start, start + len(out))
        out[...] = lines
        is_empty = ~lines.any(axis=1, keepdims=True)
        np.copyto(out, np.nan, where=np.isinf(out) | is_empty)
        for correct in self.corrections:
            correct(out)

    def sample(self) -> Floats32:
        """Read evenly spaced lines into a new (lines, bands, samples) array, as many as fit a fixed amount of memory.

        The corrections that have been added so far are applied.
        """
        line_bytes = self.dtype.itemsize * self.shape[1] * self.shape[2]
        count = min(len(self), max(_MIN_SAMPLE_LINES, _SAMPLE_BYTES // line_bytes))
        numbers = np.linspace(0, len(self) - 1, count).round().astype(int)
        lines = np.empty((count, *self.shape[1:]), np.float32)
        for row, number in enumerate(numbers.tolist()):
            self.read_into(number, lines[row : row + 1])
        return lines


def quantile(values: Array, share: float = 0.5) -> Array:
    """Return a quantile along the first axis, ignoring NaN. The default is the median.

    This is far quicker than `np.nanquantile`, and gives no warning where all values are NaN.
    """
    ordered = np.sort(values, axis=0)  # NaN sorts last
    known_count = (~np.isnan(ordered)).sum(axis=0, keepdims=True)
    position = share * np.maximum(known_count - 1, 0)
    low = np.take_along_axis(ordered, np.floor(position).astype(np.intp), 0)[0]
    high = np.take_along_axis(ordered, np.ceil(position).astype(np.intp), 0)[0]
    return np.asarray(low + (high - low) * (position[0] % 1))


def known_mean(values: Array) -> Array:
    """Return the float64 mean along the first axis, ignoring NaN. It is NaN where all values are."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.asarray(values.sum(axis=0, where=known, dtype=np.float64) / known.sum(axis=0))
