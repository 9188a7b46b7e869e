"""From raw lines to results, for one set-up."""

from collections.abc import Iterable

import numpy as np

from edgehsi.core.line import Flag, Labelled, Line, LineResult, Stamp
from edgehsi.engine.stream import Stream
from edgehsi.engine.unit_checks import unit_warnings
from edgehsi.sinks.base import Setup


class Processor:
    """Everything is compiled when it is made, which can be on another thread while an older one runs."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.unit_warnings = unit_warnings(setup.model, setup.references, setup.source)
        model = setup.model
        samples = setup.source.samples
        self._masked = LineResult.empty(samples)
        self._masked.labels[:], self._masked.scores[:], self._masked.flags[:] = 0, 0, Flag.MASKED
        self._stream = (
            Stream[Stamp](model, setup.references.calibration(), setup.source.name, setup.threads) if model else None
        )
        # A point spectrometer reports its runners-up too.
        self._class_scores = np.zeros((len(setup.classes) if samples == 1 else 0, samples), np.float32)
        if self._stream:  # a first line touches every buffer, so the real one is not slow
            self._stream.push(np.zeros((setup.source.bands.count, samples), setup.source.dtype), Stamp(0, 0, 0))
            list(self._stream.flush())

    def push(self, line: Line) -> Iterable[Labelled]:
        """The results that this line completes."""
        if self._stream is None:
            return (Labelled(line.stamp, self._masked),)
        finished = self._stream.push(line.data, line.stamp, self._class_scores)
        return (Labelled(finished[0], finished[1], self._class_scores),) if finished else ()

    def flush(self) -> Iterable[Labelled]:
        """The results that wait for lines which will not come. The next line starts afresh."""
        return (Labelled(*finished) for finished in self._stream.flush()) if self._stream else ()
