"""A whole model, compiled: its plans, and the spatial steps between and after them."""

from collections import deque
from collections.abc import Iterator
from typing import Generic, TypeVar

import numpy as np

from edgehsi.core.arrays import Array, Floats32
from edgehsi.core.bands import Bands
from edgehsi.core.line import IN_DARK_CLASS, Flag, LineResult
from edgehsi.engine.calibration import Calibration
from edgehsi.engine.kernels import load_all_kernels
from edgehsi.engine.plan import NO_CLASS_SCORES, Plan
from edgehsi.model.band_matching import map_to_model
from edgehsi.model.model import Model
from edgehsi.spatial.pooling import compiled_poolers, pooler_for
from edgehsi.spatial.smoothing import Smoother, compiled_smoothers
from edgehsi.steps.base import Pooling, Smoothing

TagT = TypeVar("TagT")


def compile_everything() -> None:
    """Compile all kernels, or take them from the cache. After this, no model needs anything compiled."""
    load_all_kernels()
    compiled_poolers()
    compiled_smoothers()


def copy_result(result: LineResult, out: LineResult | None = None) -> LineResult:
    """Copy a borrowed result into `out`, or else into new arrays, and return the copy."""
    if out is None:
        return LineResult(result.labels.copy(), result.scores.copy(), result.flags.copy())
    out.labels[:] = result.labels
    out.scores[:] = result.scores
    out.flags[:] = result.flags
    return out


class Stream(Generic[TagT]):
    """Classifies consecutive lines with a whole model. It serves one thread at a time.

    Lines go in with a tag, and come out `model.delay_lines` later with the same tag. Each pooling step ends one plan
    and feeds the next, and any smoothing follows the last:

        line -> [plan -> pooler] ... -> last plan -> [smoother] -> result
    """

    def __init__(
        self, model: Model, calibration: Calibration, source_name: str = "the source", threads: int = 1
    ) -> None:
        samples = calibration.samples
        poolings = [step for step in model.steps if isinstance(step, Pooling)]
        smoothings = [step for step in model.steps if isinstance(step, Smoothing)]
        first_chain = [map_to_model(model, calibration.bands, source_name, calibration.good_bands), *model.chains[0]]
        chains = [first_chain, *model.chains[1:]]
        # A plan after a pooler reads features, so its calibration has no references and changes nothing.
        calibrations = [calibration, *(Calibration(Bands(step.output_bands.count), samples) for step in poolings)]
        # The smoother takes the positions of the classes, and turns them into labels itself.
        labels = np.arange(len(model.labels), dtype=np.uint16) if smoothings else model.labels
        self._dark_label = labels[-1] if model.dark_class else None

        self._pooled_plans = [
            Plan(chain, labels, each, threads) for chain, each in zip(chains[:-1], calibrations, strict=False)
        ]
        self._last_plan = Plan(
            chains[-1], labels, calibrations[-1], threads, len(labels) - 1 if model.dark_class else -1
        )
        self._poolers = [
            (pooler_for(step, samples), np.zeros((step.bands.count, samples), np.float32)) for step in poolings
        ]
        self._smoother = Smoother(smoothings, model.labels, len(model.scored_classes), samples) if smoothings else None
        self._result = LineResult.empty(samples)
        self._all_masked = np.full(samples, Flag.MASKED, np.uint8)
        self._delay = model.delay_lines
        self.only_plan = None if self._delay else self._last_plan
        """The plan that does everything, which a caller may run itself. None if the model has spatial steps."""
        # The tags of the delayed lines. Each is in a tuple, because a tag may be None, which here means no line.
        self._tags: deque[tuple[TagT] | None] = deque([None] * self._delay)

    def push(self, line: Array, tag: TagT) -> tuple[TagT, LineResult] | None:
        """Take a (bands, samples) line, and return the tag and result of the line that it finishes, or None.

        The result is valid until the next call.
        """
        if not self._delay:
            self._last_plan.run(line, self._result)
            return tag, self._result
        return self._advance(line, (tag,))

    def flush(self) -> Iterator[tuple[TagT, LineResult]]:
        """Finish the lines that still wait, and part them from any that follow, by pushing fully masked lines.

        Each result is valid until the next is taken.
        """
        if not any(self._tags):
            return
        for _ in range(self._delay):
            if finished := self._advance(None, None):
                yield finished

    def _advance(self, line: Array | None, tag: tuple[TagT] | None) -> tuple[TagT, LineResult] | None:
        """Move everything on by one line. A `line` of None is a fully masked one."""
        flags = self._all_masked if line is None else None
        for plan, (pooler, features) in zip(self._pooled_plans, self._poolers, strict=True):
            self._run(plan, line, flags, self._result, features)
            line, flags = pooler.push(features, self._result.flags)

        result, class_scores = self._smoother.incoming() if self._smoother else (self._result, NO_CLASS_SCORES)
        self._run(self._last_plan, line, flags, result, class_scores)
        if self._poolers and self._dark_label is not None:  # the flag has kept them out of the pooling
            is_dark = result.flags == IN_DARK_CLASS
            result.labels[is_dark] = self._dark_label
            result.flags[is_dark] = 0
        if self._smoother:
            result = self._smoother.advance()

        self._tags.append(tag)
        finished = self._tags.popleft()
        return (finished[0], result) if finished else None

    @staticmethod
    def _run(plan: Plan, line: Array | None, flags: Array | None, out: LineResult, class_scores: Floats32) -> None:
        """Run a plan, and restore the `flags` from before it.

        A pixel that was flagged earlier comes as zeros, so it gets label 0 again, but it should keep its first reason.
        """
        if line is not None:
            plan.run(line, out, class_scores)
        if flags is not None:
            np.copyto(out.flags, flags, where=flags != 0)
