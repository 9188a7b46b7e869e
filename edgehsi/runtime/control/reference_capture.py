"""Taking references from a running source."""

import threading

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.line import Line
from edgehsi.core.source import SourceInfo
from edgehsi.sinks.base import Report, Sink

_FLICKER_BAND_STEP = 8  # brightness is judged from one band in so many
_FLICKER_PERCENTILE = 90  # of the samples


class LineAverage(Sink):
    """A sink that averages the next `lines` raw lines that were acquired from `since_ns` on.

    `done` is set when it has them all, or when the run ends. `taken` tells how many came.
    """

    def __init__(self, source: SourceInfo, lines: int, since_ns: int) -> None:
        self.done = threading.Event()
        self.wanted = lines
        self.taken = 0
        self._since_ns = since_ns
        self._sum = np.zeros((source.bands.count, source.samples))
        self._peak = np.zeros(self._sum.shape, source.dtype)
        self._squared_levels = np.zeros(source.samples)

    def raw(self, line: Line) -> None:
        if self.taken < self.wanted and line.stamp.clock_ns >= self._since_ns:
            self._sum += line.data
            np.maximum(self._peak, line.data, out=self._peak)
            levels = line.data[::_FLICKER_BAND_STEP].mean(axis=0, dtype=np.float64)
            self._squared_levels += np.square(levels)
            self.taken += 1
            if self.taken == self.wanted:
                self.done.set()

    def end(self, report: Report, keep: bool) -> None:
        self.done.set()

    def mean(self, saturation: float | None) -> Floats:
        """Return the mean line, as (bands, samples).

        An element that clipped in any line is set to `saturation`, because averaging would hide that it did.
        """
        mean = self._sum / self.taken
        return mean if saturation is None else np.where(self._peak >= saturation, saturation, mean)

    def flicker(self) -> float:
        """Return how much the brightness of the less steady samples varied from line to line, as a share of it."""
        level = self._sum[::_FLICKER_BAND_STEP].mean(axis=0) / self.taken
        deviation = np.sqrt(np.maximum(self._squared_levels / self.taken - level**2, 0))
        relative_deviation = deviation / np.maximum(np.abs(level), 1e-30)
        return float(np.percentile(relative_deviation, _FLICKER_PERCENTILE))
