"""A cube with corrections applied as it is read, and the sample of lines that they are learned from."""

from collections.abc import Callable

import numpy as np

from edgehsi.core.arrays import Array, Floats32
from edgehsi.core.cube import Cube

Correction = Callable[[Floats32], None]
"""Changes (lines, bands, samples) in place."""

_SAMPLE_BYTES = 128 << 20
_MIN_SAMPLE_LINES = 64


class Corrected(Cube):
    """float32, with NaN for no data."""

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
        np.copyto(out, np.nan, where=np.isinf(out) | ~lines.any(axis=1, keepdims=True))
        for correct in self.corrections:
            correct(out)

    def sample(self) -> Floats32:
        """Evenly spaced lines, as many as fit a fixed amount of memory."""
        count = min(len(self), max(_MIN_SAMPLE_LINES, _SAMPLE_BYTES // (4 * self.shape[1] * self.shape[2])))
        lines = np.empty((count, *self.shape[1:]), np.float32)
        for at, number in enumerate(np.linspace(0, len(self) - 1, count).round().astype(int).tolist()):
            self.read_into(number, lines[at : at + 1])
        return lines


def quantile(values: Array, share: float = 0.5) -> Array:
    """Along the first axis, passing over NaN. Far quicker than NumPy's, and silent where all are NaN."""
    ordered = np.sort(values, axis=0)
    place = share * np.maximum((~np.isnan(ordered)).sum(axis=0, keepdims=True) - 1, 0)
    low, high = (np.take_along_axis(ordered, each(place).astype(np.intp), 0)[0] for each in (np.floor, np.ceil))
    return np.asarray(low + (high - low) * (place[0] % 1))


def known_mean(values: Array) -> Array:
    """Along the first axis, passing over NaN."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.asarray(values.sum(axis=0, where=known, dtype=np.float64) / known.sum(axis=0))
