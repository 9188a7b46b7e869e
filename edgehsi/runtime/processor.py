"""From raw lines to results, for one set-up."""

from collections.abc import Iterable

import numpy as np

from edgehsi.core.line import Flag, Labelled, Line, LineResult
from edgehsi.engine.plan import Plan
from edgehsi.sinks.base import Setup


class Processor:
    """Everything is compiled when it is made, which can be on another thread while an older one runs."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        model, samples = setup.model, setup.source.samples
        self._result = LineResult.empty(samples)
        self._result.labels[:], self._result.scores[:], self._result.flags[:] = 0, 0, Flag.MASKED
        self._plan = model and Plan.for_model(model, setup.references.calibration(), setup.source.name)
        # A point spectrometer reports its runners-up too.
        self._evidence = np.zeros((len(setup.classes) if samples == 1 else 0, samples), np.float32)
        if self._plan:
            self._plan.run(np.zeros((setup.source.bands.count, samples), setup.source.dtype), self._result)

    def push(self, line: Line) -> Iterable[Labelled]:
        """The results that this line completes."""
        if self._plan:
            self._plan.run(line.data, self._result, self._evidence)
        return (Labelled(line.stamp, self._result, self._evidence),)

    def flush(self) -> Iterable[Labelled]:
        """The results that wait for lines which will not come. The next line starts afresh."""
        return ()


def doubts(setup: Setup) -> list[str]:
    """Reasons to distrust the labels that are no reason to refuse."""
    found = []
    references, source = setup.references, setup.source
    if mismatch := references.exposure_mismatch(source.exposure_us):
        found.append(mismatch)
    units = setup.model.training.units if setup.model else "unknown"
    if units == "reflectance" and references.white is None and source.dtype.kind in "ui":
        found.append(
            "The model was trained on reflectance, but these lines are counts without a white reference. "
            "Give --dark and --white, or --calibration."
        )
    if units == "counts" and references.white is not None:
        found.append(
            "The model was trained on counts without references, but these lines become reflectance. "
            "Train it again with --dark and --white."
        )
    return found
