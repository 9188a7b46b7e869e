"""From raw lines to results, for one set-up."""

from collections.abc import Iterable

import numpy as np

from edgehsi.core.line import Flag, Labelled, Line, LineResult, Stamp
from edgehsi.engine.stream import Stream
from edgehsi.engine.unit_checks import unit_warnings
from edgehsi.sinks.base import Setup


class Processor:
    """Calibrates and classifies lines with one model and one pair of references. Without a model, all is masked.

    Everything is compiled when it is made, which can be on another thread while an older one runs. Results are
    borrowed: each is valid until the next is asked for.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.unit_warnings = unit_warnings(setup.model, setup.references, setup.source)
        model = setup.model
        samples = setup.source.samples

        self._masked = LineResult.empty(samples)
        self._masked.labels[:] = 0
        self._masked.scores[:] = 0
        self._masked.flags[:] = Flag.MASKED

        self._stream: Stream[Stamp] | None = None
        if model:
            self._stream = Stream[Stamp](model, setup.references.calibration(), setup.source.name, setup.threads)

        # Only a point spectrometer needs the class scores, because it reports its runners-up too.
        scored_classes = len(setup.classes) if samples == 1 else 0
        self._class_scores = np.zeros((scored_classes, samples), np.float32)

        if self._stream:  # a first line touches every buffer, so the real one is not slow
            self._stream.push(np.zeros((setup.source.bands.count, samples), setup.source.dtype), Stamp(0, 0, 0))
            list(self._stream.flush())

    def push(self, line: Line) -> Iterable[Labelled]:
        """Process a line, and return the one result or none that it completes. A spatial recipe's results lag."""
        if self._stream is None:
            return (Labelled(line.stamp, self._masked),)
        finished = self._stream.push(line.data, line.stamp, self._class_scores)
        if not finished:
            return ()
        stamp, result = finished
        return (Labelled(stamp, result, self._class_scores),)

    def flush(self) -> Iterable[Labelled]:
        """Yield the results that wait for lines which will not come. The next line starts afresh."""
        if self._stream is None:
            return ()
        return (Labelled(stamp, result) for stamp, result in self._stream.flush())
