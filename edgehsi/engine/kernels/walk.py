"""The loop that takes each tile of a line through a plan's stages."""

from functools import cache
from typing import Any

import numpy as np
from numba import types

from edgehsi.core.arrays import Array
from edgehsi.core.jit import compile_function
from edgehsi.engine.kernels.common import REJECTED
from edgehsi.engine.kernels.memory import call_kernel, load, pointer_at, store, store_as
from edgehsi.engine.kernels.simd import anywhere, where
from edgehsi.engine.kernels.tile import (
    CHOICE,
    CONTEXT_SIZE,
    FIRST_SAMPLE,
    FLAGS,
    RAW_ADDRESS,
    RAW_ROW_BYTES,
    SCORE,
    TILE,
    TILE_ADDRESS,
    TILE_NUMBER,
)

# A route is one thread's work. It starts with the kernels' context, and ends with the addresses of each stage's kernel,
# layout and weights. All is in one array, because each argument of a call from Python costs time.
FIRST_TILE, STOP_TILE, LABELS_AT, CLASS_SCORES_ROW, STAGES = range(CONTEXT_SIZE, CONTEXT_SIZE + 5)


def _walk(raw: Array, route: Array, labels: Array, scores: Array, flags: Array, class_scores: Array) -> None:
    """`raw` is the line's bytes, at least a tile wide. LABELS_AT has a uint16 for label 0, and one for each class."""
    samples = len(labels)
    tile_at = route[TILE_ADDRESS]
    context_at = np.int64(route.ctypes.data)
    tile = pointer_at(tile_at, np.float32)
    class_labels = pointer_at(route[LABELS_AT], np.uint16)
    width = min(TILE, samples)
    route[RAW_ADDRESS], route[RAW_ROW_BYTES] = raw.ctypes.data, raw.shape[1]
    for number in range(route[FIRST_TILE], route[STOP_TILE]):
        start = min(number * TILE, samples - width)  # the last tile overlaps its neighbour instead of the line's end
        route[TILE_NUMBER], route[FIRST_SAMPLE] = number, start
        for stage in range(STAGES, len(route), 3):
            call_kernel(route[stage], route[stage + 1], route[stage + 2], tile_at, context_at)
            reasons = load(tile, FLAGS)
            if not anywhere((reasons == 0) | (reasons == REJECTED)):
                break
        reasons = load(tile, FLAGS)
        score = load(tile, SCORE)
        score = where((reasons == 0) | ((reasons == REJECTED) & (abs(score) < np.inf)), score, 0)
        if width == TILE:
            store_as(np.int64(flags.ctypes.data) + start, reasons, np.int8)
            store_as(np.int64(scores.ctypes.data) + 4 * start, score, np.float32)
        else:
            store(tile, SCORE, score)
            for lane in range(width):
                flags[lane], scores[lane] = tile[FLAGS * TILE + lane], tile[SCORE * TILE + lane]
        choices_at = tile_at + 4 * TILE * FLAGS  # that row is not needed again
        store_as(choices_at, where(reasons == 0, load(tile, CHOICE) + 1, 0), np.int32)
        for lane in range(width):
            labels[np.uint64(start + lane)] = class_labels[pointer_at(choices_at, np.uint32)[lane]]
        for row in range(len(class_scores)):
            for lane in range(width):
                class_scores[row, np.uint64(start + lane)] = tile[(route[CLASS_SCORES_ROW] + row) * TILE + lane]


@cache
def compiled_walk() -> Any:
    """Without numba's check of the arguments' types, which takes microseconds."""
    results = (types.uint16[::1], types.float32[::1], types.uint8[::1], types.float32[:, ::1])
    signature = types.void(types.uint8[:, ::1], types.int64[::1], *results)
    return compile_function(_walk, signature).get_overload(signature)
