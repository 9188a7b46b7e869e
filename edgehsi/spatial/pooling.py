"""The pooling steps `context` and `blocks`, compiled to run a line at a time.

Each takes a line's features, (features, samples), and flags, and gives those of the line `delay_lines` earlier, with
zeros for flagged pixels. Before the start and after the end, a line that is flagged throughout stands in for the
missing one. The steps' `apply_to_patch` methods are the reference implementations.
"""

from abc import ABC, abstractmethod
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types

from edgehsi.core.arrays import Array, Floats32
from edgehsi.core.jit import compile_function
from edgehsi.core.line import Flag
from edgehsi.steps.base import Pooling
from edgehsi.steps.blocks import NEIGHBOURS, Blocks
from edgehsi.steps.context import Context

_LINE = types.float32[:, ::1]
_FLAGS = types.uint8[::1]
_FLAG_RING = types.uint8[:, ::1]


class Pooler(ABC):
    """The state of one pooling step in a stream: a ring buffer in which line n has the slot n % `ring_lines`."""

    def __init__(self, step: Pooling, samples: int, ring_lines: int) -> None:
        self._delay = step.delay_lines
        self._count = 0
        self._flags = np.full((ring_lines, samples), Flag.MASKED, np.uint8)
        self._out = np.zeros((step.output_bands.count, samples), np.float32)

    def push(self, features: Floats32, flags: Array) -> tuple[Floats32, Array]:
        """Take the next line, and return the pooled features and the flags of the line `delay_lines` earlier.

        Both arrays belong to the pooler, and are valid until the next call.
        """
        newest = self._count % len(self._flags)
        finished = (self._count - self._delay) % len(self._flags)
        self._count += 1
        self._flags[newest] = flags
        self._pool(features, newest, finished)
        return self._out, self._flags[finished]

    @abstractmethod
    def _pool(self, features: Floats32, newest: int, finished: int) -> None:
        """Store the new line in slot `newest` of the ring, and fill `_out` for the line in slot `finished`."""


class _ContextPooler(Pooler):
    def __init__(self, step: Context, samples: int) -> None:
        super().__init__(step, samples, step.size)
        self._ring = np.zeros((step.bands.count + 1, step.size, samples), np.float32)  # the last feature counts pixels
        self._scratch = np.zeros((3, samples + step.size), np.float32)
        self._factors = step.factors
        self._kernel = compiled_poolers().context

    def _pool(self, features: Floats32, newest: int, finished: int) -> None:
        self._kernel(features, self._flags, self._ring, newest, finished, *self._factors, self._scratch, self._out)


def _context(
    features: Array,
    flags: Array,
    ring: Array,
    newest: int,
    centre: int,
    own_factor: float,
    mean_factor: float,
    scratch: Array,
    out: Array,
) -> None:
    """Store the newest line, and fill `out` with the centre line's own features followed by their window means.

    `ring` is (features + 1, size, samples), with zeros for flagged pixels. Its extra feature is 1 for each valid pixel,
    so its window sum is the divisor of the means, and is worked out first. Each sum goes down the columns and then
    across them; the first row of `scratch` has zeros on either side of the column sums for that.

    Sums are made afresh for each line, because running ones would drift on an endless belt.
    """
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
            columns[sample] = 0
            sums[sample] = 0
        for line in range(size):
            for sample in range(samples):
                columns[sample] += ring[feature, line, sample]
        for shift in range(size):
            shifted = scratch[0, shift:]
            for sample in range(samples):
                sums[sample] += shifted[sample]
        if feature == count:
            for sample in range(samples):
                factors[sample] = np.float32(0) if flags[centre, sample] else mean_factor / sums[sample]
        else:
            for sample in range(samples):
                out[feature, sample] = ring[feature, centre, sample] * own_factor
                out[count + feature, sample] = sums[sample] * factors[sample]


class _BlockPooler(Pooler):
    def __init__(self, step: Blocks, samples: int) -> None:
        super().__init__(step, samples, step.delay + 1)
        features = step.bands.count
        max_blocks = (step.delay + 2) * samples
        recent = np.zeros((2, features, samples + 2), np.float32)
        distances = np.zeros((len(NEIGHBOURS), samples), np.float32)
        blocks = np.full((step.delay + 1, samples + 2), -1, np.int32)
        sums = np.zeros((max_blocks, features + 1))
        waiting = np.zeros(max_blocks, np.int32)
        free = np.append(np.arange(max_blocks), max_blocks).astype(np.int32)
        self._state = (recent, distances, blocks, sums, waiting, free)  # `_blocks` says what each holds
        self._squared_limit = float(step.limit) ** 2
        self._kernel = compiled_poolers().blocks

    def _pool(self, features: Floats32, newest: int, finished: int) -> None:
        self._kernel(
            features,
            self._flags[newest],
            self._count % 2,
            newest,
            finished,
            self._squared_limit,
            *self._state,
            self._out,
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
    """Add the newest line's pixels to blocks, and fill `out` with the block means of the finished line.

    A pixel is waiting from when its line comes in until that line is finished. The state is:

        recent     (2, features, samples + 2)  the features of this line, at `turn`, and of the one before
        distances  (neighbours, samples)       scratch space for the squared distances
        blocks     (delay + 1, samples + 2)    a ring of each waiting pixel's block, or -1 for none
        sums       (blocks, features + 1)      each block's sums of features, and last its count of pixels
        waiting    (blocks,)                   how many of each block's pixels are waiting
        free       (blocks + 1,)               a stack of the unused blocks, whose last entry is its height

    `recent` and `blocks` have a spare sample at either end, so that the edges need no test. A block goes back on the
    stack once none of its pixels is waiting, which bounds the memory on an endless belt.
    """
    count, samples = features.shape

    # Measure how far each new pixel is from its neighbours to the left and above.
    distances[:] = 0
    for feature in range(count):
        here = recent[turn, feature, 1:]
        for sample in range(samples):
            here[sample] = features[feature, sample]
        for neighbour, (down, across) in enumerate(NEIGHBOURS):
            there = recent[1 - turn if down else turn, feature, 1 + across :]
            for sample in range(samples):
                distances[neighbour, sample] += (here[sample] - there[sample]) ** 2

    # Each joins the block of the nearest one within the limit, or else starts a block.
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

    # The finished line takes its blocks' means so far, and frees the blocks that no pixel waits for.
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


class _Kernels(NamedTuple):
    context: Any
    blocks: Any


@cache
def compiled_poolers() -> _Kernels:
    """Compile the kernels on the first call, or load them from the cache on disk."""
    real = types.float32
    integer = types.int64
    lines = types.float32[:, :, ::1]
    ids = types.int32[::1]
    state = (lines, _LINE, types.int32[:, ::1], types.float64[:, ::1], ids, ids)
    return _Kernels(
        compile_function(_context, types.void(_LINE, _FLAG_RING, lines, integer, integer, real, real, _LINE, _LINE)),
        compile_function(_blocks, types.void(_LINE, _FLAGS, integer, integer, integer, types.float64, *state, _LINE)),
    )


def pooler_for(step: Pooling, samples: int) -> Pooler:
    """Make the streaming form of a fitted pooling step, for lines of this width."""
    if isinstance(step, Context):
        return _ContextPooler(step, samples)
    assert isinstance(step, Blocks)
    return _BlockPooler(step, samples)
