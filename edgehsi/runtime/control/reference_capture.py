"""Taking references from a running source."""

import threading

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.line import Line
from edgehsi.core.source import SourceInfo
from edgehsi.sinks.base import Report, Sink


class LineAverage(Sink):
    """The mean of the next `lines` lines that were acquired after `since_ns`."""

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
            self._squared_levels += np.square(line.data[::8].mean(axis=0, dtype=np.float64))
            self.taken += 1
            if self.taken == self.wanted:
                self.done.set()

    def end(self, report: Report, keep: bool) -> None:
        self.done.set()

    def mean(self, saturation: float | None) -> Floats:
        """An element that clipped in any line stays at the ceiling, where averaging would hide it."""
        mean = self._sum / self.taken
        return mean if saturation is None else np.where(self._peak >= saturation, saturation, mean)

    def flicker(self) -> float:
        """How much the brightness of the less steady samples varied from line to line, as a share of it."""
        level = self._sum[::8].mean(axis=0) / self.taken
        deviation = np.sqrt(np.maximum(self._squared_levels / self.taken - level**2, 0))
        return float(np.percentile(deviation / np.maximum(np.abs(level), 1e-30), 90))
