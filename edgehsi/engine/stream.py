"""A whole model, compiled: its plans, and the spatial steps between and after them."""

from collections import deque
from collections.abc import Iterator
from typing import Generic, TypeVar

import numpy as np

from edgehsi.core.arrays import Array, Floats32
from edgehsi.core.bands import Bands
from edgehsi.core.line import Flag, LineResult
from edgehsi.engine.calibration import Calibration
from edgehsi.engine.kernels import load_all_kernels
from edgehsi.engine.plan import NO_CLASS_SCORES, Plan
from edgehsi.model.adapting import map_to_model
from edgehsi.model.model import Model
from edgehsi.spatial.pooling import compiled_poolers, pooler_for
from edgehsi.spatial.smoothing import Smoother, compiled_smoothers
from edgehsi.steps.base import Pooling, Smoothing

TagT = TypeVar("TagT")


def compile_everything() -> None:
    """After this, no model needs anything compiled."""
    load_all_kernels()
    compiled_poolers()
    compiled_smoothers()


class Stream(Generic[TagT]):
    """Lines go in with a tag, and come out `model.delay_lines` later with the same tag. For one thread at a time."""

    def __init__(
        self, model: Model, calibration: Calibration, source_name: str = "the source", threads: int = 1
    ) -> None:
        samples = calibration.samples
        poolings = [step for step in model.steps if isinstance(step, Pooling)]
        smoothings = [step for step in model.steps if isinstance(step, Smoothing)]
        chains = [[map_to_model(model, calibration.bands, source_name), *model.chains[0]], *model.chains[1:]]
        inputs = [calibration, *(Calibration(Bands(step.output_bands.count), samples) for step in poolings)]
        labels = np.arange(len(model.labels), dtype=np.uint16) if smoothings else model.labels
        *self._fronts, self._last = (
            Plan(chain, labels, each, threads) for chain, each in zip(chains, inputs, strict=True)
        )
        self._poolers = [
            (pooler_for(step, samples), np.zeros((step.bands.count, samples), np.float32)) for step in poolings
        ]
        self._smoother = Smoother(smoothings, model.labels, samples) if smoothings else None
        self._result = LineResult.empty(samples)
        self._all_masked = np.full(samples, Flag.MASKED, np.uint8)
        self._delay = model.delay_lines
        self.only_plan = None if self._delay else self._last
        """Without spatial steps, a caller can run this itself."""
        self._tags: deque[tuple[TagT] | None] = deque([None] * self._delay)

    def push(self, line: Array, tag: TagT, class_scores: Floats32 = NO_CLASS_SCORES) -> tuple[TagT, LineResult] | None:
        """The result is valid until the next call. `class_scores` is filled for a model without spatial steps."""
        if not self._delay:
            self._last.run(line, self._result, class_scores)
            return tag, self._result
        return self._advance(line, (tag,))

    def flush(self) -> Iterator[tuple[TagT, LineResult]]:
        """Push lines that stand for nothing. They finish those that wait, and part them from any that follow."""
        for _ in range(self._delay if any(self._tags) else 0):
            if finished := self._advance(None, None):
                yield finished

    def _advance(self, line: Array | None, tag: tuple[TagT] | None) -> tuple[TagT, LineResult] | None:
        flags = self._all_masked if line is None else None
        for plan, (pooler, features) in zip(self._fronts, self._poolers, strict=True):
            self._run(plan, line, flags, self._result, features)
            line, flags = pooler.push(features, self._result.flags)
        result, class_scores = self._smoother.incoming() if self._smoother else (self._result, NO_CLASS_SCORES)
        self._run(self._last, line, flags, result, class_scores)
        result = self._smoother.advance() if self._smoother else result
        self._tags.append(tag)
        finished = self._tags.popleft()
        return (finished[0], result) if finished else None

    @staticmethod
    def _run(plan: Plan, line: Array | None, flags: Array | None, out: LineResult, class_scores: Floats32) -> None:
        """A pixel that was flagged earlier comes as zeros, so it gets label 0 again. Its first reason is restored."""
        if line is not None:
            plan.run(line, out, class_scores)
        if flags is not None:
            np.copyto(out.flags, flags, where=flags != 0)
