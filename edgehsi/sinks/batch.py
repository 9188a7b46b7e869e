"""Sinks that take the results of all waiting lines in one call."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.line import Labelled, Line
from edgehsi.sinks.base import Sink

MAX_BATCH_LINES = 64


@dataclass(slots=True)
class Batch:
    """The results of consecutive lines, with no gap between them. Its arrays are borrowed, so copy to keep."""

    results: list[Labelled]
    labels: Array
    """For kernels: contiguous (rows, samples) of uint16, whose first rows are the labels of `results`."""
    flags: Array
    """Likewise, of uint8."""

    @classmethod
    def of(cls, labelled: Labelled) -> "Batch":
        """Make a batch of one result."""
        result = labelled.result
        return cls([labelled], np.array([result.labels], np.uint16), np.array([result.flags], np.uint8))


class BatchSink(Sink):
    """A sink on every line's way, for which the cost of a call for each line is too much.

    The run loop calls `labelled_batch` and `raw_batch` in place of `labelled` and `raw`, and gives the results to
    these sinks before any other. A run that keeps up has batches of one line.
    """

    def labelled_batch(self, batch: Batch) -> None:
        """Take the results of one or more lines."""

    def raw_batch(self, lines: Sequence[Line]) -> None:
        """Take one or more consecutive lines as the source gave them, after the results that they gave rise to."""

    def labelled(self, labelled: Labelled) -> None:
        self.labelled_batch(Batch.of(labelled))

    def raw(self, line: Line) -> None:
        self.raw_batch([line])
