"""Copying a few of the lines for supervision. This is all of it that runs on the engine's thread."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Array, Indices
from edgehsi.core.line import Line
from edgehsi.sinks.batch import Batch

_FAST_LINES = 8  # with this many lines from one sample to the next, there is room for a second neighbour


@dataclass(slots=True, eq=False)
class Sample:
    """Some bands of one raw line, with the results of that line and of its neighbours on either side."""

    first_line: int
    labels: Array
    """(lines, samples), with the sampled line in the middle. So are the flags."""
    flags: Array
    filled: int = 0
    """How many of those lines have come."""
    counts: Array | None = None
    """The watched bands, (bands, samples)."""
    strip: Array | None = None
    """All bands of the white strip's samples."""

    @property
    def rows(self) -> list[int]:
        """Five rows around the sampled line. If it has only one neighbour on each side, those are repeated."""
        return [0, 1, 2, 3, 4] if len(self.labels) == 5 else [0, 0, 1, 2, 2]

    @property
    def middle_line(self) -> int:
        """The number of the sampled line."""
        return self.first_line + len(self.labels) // 2


class Sampler:
    """Gathers one sample at a time. Results come before their raw lines, or with a spatial recipe after them."""

    def __init__(self, samples: int, bands: Indices, strip: slice | None) -> None:
        self.sample: Sample | None = None
        """The one that is being gathered."""
        self._samples = samples
        self._bands = bands
        self._strip = strip
        self._last_line = 0

    def begin_after(self, line: int) -> None:
        """Start a sample with the line that follows this one."""
        lines = 5 if line - self._last_line >= _FAST_LINES else 3
        self._last_line = line
        shape = (lines, self._samples)
        self.sample = Sample(line + 1, np.empty(shape, np.uint16), np.empty(shape, np.uint8))

    def add_results(self, sample: Sample, batch: Batch) -> None:
        """Copy those of the batch's results that the sample still needs."""
        row = sample.first_line + sample.filled - batch.results[0].stamp.number
        count = min(len(batch.results) - row, len(sample.labels) - sample.filled)
        if row >= 0 and count > 0:
            sample.labels[sample.filled : sample.filled + count] = batch.labels[row : row + count]
            sample.flags[sample.filled : sample.filled + count] = batch.flags[row : row + count]
            sample.filled += count

    def add_lines(self, sample: Sample, lines: Sequence[Line]) -> bool:
        """Copy the sample's raw line if it is among these, and return whether the sample is complete."""
        at = sample.middle_line - lines[0].stamp.number
        if 0 <= at < len(lines):
            data = lines[at].data
            sample.counts = data.take(self._bands, axis=0)
            if self._strip is not None:
                sample.strip = data[:, self._strip].copy()
        return sample.counts is not None and sample.filled == len(sample.labels)
