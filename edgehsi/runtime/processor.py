"""From raw lines to results, for one set-up."""

from collections.abc import Iterator, Sequence

import numpy as np

from edgehsi.core.line import Flag, Labelled, Line, LineResult, Stamp
from edgehsi.engine.stream import Stream, copy_result
from edgehsi.engine.unit_checks import unit_warnings
from edgehsi.sinks.base import Setup
from edgehsi.sinks.batch import MAX_BATCH_LINES, Batch


class Processor:
    """Calibrates and classifies lines with one model and one pair of references. Without a model, all is masked.

    Everything is compiled when it is made, which can be on another thread while an older one runs. Results are
    borrowed: each batch is valid until the next is asked for.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.unit_warnings = unit_warnings(setup.model, setup.references, setup.source)
        model = setup.model
        samples = setup.source.samples

        self._stream: Stream[Stamp] | None = None
        if model:
            self._stream = Stream[Stamp](model, setup.references.calibration(), setup.source.name, setup.threads)

        # The results of a batch, which stay masked if there is no model.
        self._labels = np.zeros((MAX_BATCH_LINES, samples), np.uint16)
        self._flags = np.full((MAX_BATCH_LINES, samples), Flag.MASKED, np.uint8)
        scores = np.zeros((MAX_BATCH_LINES, samples), np.float32)
        # Only a point spectrometer needs the class scores, because it reports its runners-up too.
        scored_classes = len(model.scored_classes) if model and samples == 1 else 0
        class_scores = np.zeros((MAX_BATCH_LINES, scored_classes, samples), np.float32)
        results = map(LineResult, self._labels, scores, self._flags)
        self._rows = list(zip(results, class_scores, strict=True))

        # A first line touches every buffer, so the real one is not slow.
        self.push([Line(np.zeros((setup.source.bands.count, samples), setup.source.dtype), Stamp(0, 0, 0))])
        list(self.flush())

    def push(self, lines: Sequence[Line]) -> Batch:
        """Process up to `MAX_BATCH_LINES` consecutive lines, and return the results that they complete.

        A spatial recipe's results lag, so there may be fewer of them than lines, or none.
        """
        stream = self._stream
        results = []
        if stream is None:
            results = [Labelled(line.stamp, result) for line, (result, _) in zip(lines, self._rows, strict=False)]
        elif plan := stream.only_plan:
            for line, (result, class_scores) in zip(lines, self._rows, strict=False):
                plan.run(line.data, result, class_scores)
                results.append(Labelled(line.stamp, result, class_scores))
        else:
            for line in lines:
                if finished := stream.push(line.data, line.stamp):
                    results.append(self._keep(len(results), *finished))
        return Batch(results, self._labels, self._flags)

    def flush(self) -> Iterator[Batch]:
        """Yield the results that wait for lines which will not come. The next line starts afresh."""
        if self._stream is not None:
            for stamp, result in self._stream.flush():
                yield Batch([self._keep(0, stamp, result)], self._labels, self._flags)

    def _keep(self, row: int, stamp: Stamp, result: LineResult) -> Labelled:
        """Copy a result of the stream, which its next line would overwrite, to a row of the batch."""
        kept, _ = self._rows[row]
        return Labelled(stamp, copy_result(result, kept))
