"""`context` and `blocks`, a line at a time.

Each takes features (features, samples) and flags, and gives those of the line `delay_lines` earlier, with zeros for
flagged pixels. A line that is flagged throughout stands for nothing, before the start and after the end.
"""

from abc import ABC, abstractmethod
from functools import cache
from typing import Any

import numpy as np
from numba import types

from edgehsi.core.arrays import Array, Floats32
from edgehsi.core.jit import compile_function
from edgehsi.core.line import Flag
from edgehsi.steps.base import Pooling
from edgehsi.steps.blocks import NEIGHBOURS, Blocks
from edgehsi.steps.neighbourhoods import Context

_LINE = types.float32[:, ::1]
_FLAGS = types.uint8[::1]
_FLAG_RING = types.uint8[:, ::1]


class Pooler(ABC):
    def __init__(self, step: Pooling, samples: int, ring_lines: int) -> None:
        self._delay = step.delay_lines
        self._count = 0
        self._flags = np.full((ring_lines, samples), Flag.MASKED, np.uint8)
        self._out = np.zeros((step.output_bands.count, samples), np.float32)

    def push(self, features: Floats32, flags: Array) -> tuple[Floats32, Array]:
        newest = self._count % len(self._flags)
        oldest = (self._count - self._delay) % len(self._flags)
        self._count += 1
        self._flags[newest] = flags
        self._pool(features, newest, oldest)
        return self._out, self._flags[oldest]

    @abstractmethod
    def _pool(self, features: Floats32, newest: int, finished: int) -> None:
        """Fill `_out` for the line in slot `finished` of the ring."""


class _ContextPooler(Pooler):
    def __init__(self, step: Context, samples: int) -> None:
        super().__init__(step, samples, step.size)
        self._ring = np.zeros((step.bands.count + 1, step.size, samples), np.float32)  # the last feature counts pixels
        self._scratch = np.zeros((3, samples + step.size), np.float32)
        self._factors = step.factors
        self._kernel = compiled_poolers()[0]

    def _pool(self, features: Floats32, newest: int, finished: int) -> None:
        self._kernel(features, self._flags, self._ring, newest, finished, *self._factors, self._scratch, self._out)


def _context(
    features: Array,
    flags: Array,
    ring: Array,
    newest: int,
    centre: int,
    own: float,
    mean: float,
    scratch: Array,
    out: Array,
) -> None:
    """Sums are made afresh for each line, because running ones would drift on an endless belt."""
    count = len(features)
    size = ring.shape[1]
    samples = ring.shape[2]
    columns = scratch[0, size // 2 : size // 2 + samples]
    sums = scratch[1]
    factors = scratch[2]
    for feature in range(count, -1, -1):
        for sample in range(samples):
            value = features[feature, sample] if feature < count else np.float32(1)
            ring[feature, newest, sample] = np.float32(0) if flags[newest, sample] else value
            columns[sample] = sums[sample] = 0
        for line in range(size):
            for sample in range(samples):
                columns[sample] += ring[feature, line, sample]
        for step in range(size):
            shifted = scratch[0, step:]
            for sample in range(samples):
                sums[sample] += shifted[sample]
        if feature == count:
            for sample in range(samples):
                factors[sample] = np.float32(0) if flags[centre, sample] else mean / sums[sample]
        else:
            for sample in range(samples):
                out[feature, sample] = ring[feature, centre, sample] * own
                out[count + feature, sample] = sums[sample] * factors[sample]


class _BlockPooler(Pooler):
    def __init__(self, step: Blocks, samples: int) -> None:
        super().__init__(step, samples, step.delay + 1)
        features = step.bands.count
        max_blocks = (step.delay + 2) * samples
        self._state = (
            np.zeros((2, features, samples + 2), np.float32),
            np.zeros((len(NEIGHBOURS), samples), np.float32),
            np.full((step.delay + 1, samples + 2), -1, np.int32),
            np.zeros((max_blocks, features + 1)),
            np.zeros(max_blocks, np.int32),
            np.append(np.arange(max_blocks), max_blocks).astype(np.int32),
        )
        self._limit = float(step.limit) ** 2
        self._kernel = compiled_poolers()[1]

    def _pool(self, features: Floats32, newest: int, finished: int) -> None:
        self._kernel(
            features, self._flags[newest], self._count % 2, newest, finished, self._limit, *self._state, self._out
        )


def _blocks(
    features: Array,
    flags: Array,
    turn: int,
    newest: int,
    finished: int,
    squared_limit: float,
    recent: Array,
    distances: Array,
    blocks: Array,
    sums: Array,
    waiting: Array,
    free: Array,
    out: Array,
) -> None:
    """`recent` (two lines of features) and `blocks` (each waiting pixel's block) have a spare sample at either end.

    A block's `sums` end with its count of pixels. Once none of them is `waiting`, it goes back on the `free` stack,
    whose last entry is its height.
    """
    count, samples = features.shape
    distances[:] = 0
    for feature in range(count):
        here = recent[turn, feature, 1:]
        for sample in range(samples):
            here[sample] = features[feature, sample]
        for neighbour, (down, across) in enumerate(NEIGHBOURS):
            there = recent[1 - turn if down else turn, feature, 1 + across :]
            for sample in range(samples):
                distances[neighbour, sample] += (here[sample] - there[sample]) ** 2
    for sample in range(samples):
        block = -1
        nearest = np.inf
        if not flags[sample]:
            for neighbour, (down, across) in enumerate(NEIGHBOURS):
                other = blocks[newest + down, 1 + sample + across]
                distance = distances[neighbour, sample]
                if other >= 0 and distance <= squared_limit and distance < nearest:
                    block = other
                    nearest = distance
            if block < 0:
                free[-1] -= 1
                block = free[free[-1]]
                sums[block] = 0
            for feature in range(count):
                sums[block, feature] += features[feature, sample]
            sums[block, count] += 1
            waiting[block] += 1
        blocks[newest, 1 + sample] = block
    for sample in range(samples):
        block = blocks[finished, 1 + sample]
        share = 0.0 if block < 0 else 1 / sums[block, count]
        for feature in range(count):
            out[feature, sample] = 0 if block < 0 else sums[block, feature] * share
        if block >= 0:
            waiting[block] -= 1
            if not waiting[block]:
                free[free[-1]] = block
                free[-1] += 1


@cache
def compiled_poolers() -> tuple[Any, Any]:
    number = types.float32
    whole = types.int64
    lines = types.float32[:, :, ::1]
    ids = types.int32[::1]
    state = (lines, _LINE, types.int32[:, ::1], types.float64[:, ::1], ids, ids)
    return (
        compile_function(_context, types.void(_LINE, _FLAG_RING, lines, whole, whole, number, number, _LINE, _LINE)),
        compile_function(_blocks, types.void(_LINE, _FLAGS, whole, whole, whole, types.float64, *state, _LINE)),
    )


def pooler_for(step: Pooling, samples: int) -> Pooler:
    if isinstance(step, Context):
        return _ContextPooler(step, samples)
    assert isinstance(step, Blocks)
    return _BlockPooler(step, samples)
