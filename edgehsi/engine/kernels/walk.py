"""The loop that takes each tile of a line through a plan's stages."""

from functools import cache
from typing import Any

import numpy as np
from numba import types

from edgehsi.core.arrays import Array
from edgehsi.core.jit import compile_function
from edgehsi.engine.kernels.common import REJECTED
from edgehsi.engine.kernels.memory import call_kernel, load, pointer_at
from edgehsi.engine.kernels.simd import anywhere
from edgehsi.engine.kernels.tile import (
    CHOICE,
    FIRST_SAMPLE,
    FLAGS,
    RAW_ADDRESS,
    RAW_ROW_BYTES,
    SCORE,
    TILE,
    TILE_ADDRESS,
    TILE_NUMBER,
)


def _walk(
    raw: Array,
    stages: Array,
    scratch: Array,
    context: Array,
    class_labels: Array,
    first_tile: int,
    stop_tile: int,
    labels: Array,
    scores: Array,
    flags: Array,
    evidence_row: int,
    evidence: Array,
) -> None:
    """`raw` is the line's bytes, at least a tile wide. Each stage is the addresses of a kernel, layout and weights."""
    samples = len(labels)
    width = min(TILE, samples)
    tile_at, context_at = np.int64(scratch.ctypes.data), np.int64(context.ctypes.data)
    tile = pointer_at(tile_at, np.float32)
    context[RAW_ADDRESS], context[RAW_ROW_BYTES], context[TILE_ADDRESS] = raw.ctypes.data, raw.shape[1], tile_at
    for number in range(first_tile, stop_tile):
        start = min(number * TILE, samples - width)  # the last tile overlaps its neighbour instead of the line's end
        context[TILE_NUMBER], context[FIRST_SAMPLE] = number, start
        for stage in range(len(stages)):
            call_kernel(stages[stage, 0], stages[stage, 1], stages[stage, 2], tile_at, context_at)
            reasons = load(tile, FLAGS)
            if not anywhere((reasons == 0) | (reasons == REJECTED)):
                break
        for lane in range(width):
            sample, reason = np.uint64(start + lane), np.uint8(tile[FLAGS * TILE + lane])
            flags[sample] = reason
            labels[sample] = 0 if reason else class_labels[np.uint32(tile[CHOICE * TILE + lane])]
            score = tile[SCORE * TILE + lane]
            scores[sample] = score if reason == 0 or (reason == REJECTED and abs(score) < np.inf) else np.float32(0)
        for row in range(len(evidence)):
            for lane in range(width):
                evidence[row, np.uint64(start + lane)] = tile[(evidence_row + row) * TILE + lane]


@cache
def compiled_walk() -> Any:
    any_line = types.Array(
        types.uint8, 2, "C", readonly=True
    )  # a writable line converts to this, so one version serves
    plan = (types.int64[:, ::1], types.float32[::1], types.int64[::1], types.uint16[::1], types.int64, types.int64)
    result = (types.uint16[::1], types.float32[::1], types.uint8[::1], types.int64, types.float32[:, ::1])
    return compile_function(_walk, types.void(any_line, *plan, *result))
