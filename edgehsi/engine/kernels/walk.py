"""The loop that takes each tile of a line through a plan's kernel calls, and writes out the results."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types

from edgehsi.core.arrays import Array
from edgehsi.core.jit import compile_function
from edgehsi.engine.kernels.common import DARK, REJECTED
from edgehsi.engine.kernels.memory import call_kernel, load, pointer_at, store, store_as
from edgehsi.engine.kernels.simd import anywhere, where
from edgehsi.engine.kernels.tile import (
    CHOICE,
    CONTEXT_SIZE,
    FIRST_SAMPLE,
    FLAGS,
    FLOAT_BYTES,
    PACKED_PIXELS,
    RAW_ADDRESS,
    RAW_ROW_BYTES,
    ROW_BYTES,
    SCORE,
    TILE,
    TILE_ADDRESS,
    TILE_NUMBER,
)

# A route describes one thread's work. It is a single int64 array, because each argument of a call from Python costs
# time. It starts with the kernels' context, and goes on with these entries:
FIRST_TILE = CONTEXT_SIZE
STOP_TILE = CONTEXT_SIZE + 1
LABELS_AT = CONTEXT_SIZE + 2  # the address of a uint16 table: label 0, and then the label of each class
CLASS_SCORES_ROW = CONTEXT_SIZE + 3  # the first of the rows that are copied out as class scores
PACK_CALL = CONTEXT_SIZE + 4  # the index in the route of the call of `packing.pack`, if there is one
DARK_CHOICE = CONTEXT_SIZE + 5  # the choice that pixels with the flag DARK get instead, or -1 if they keep it
CALLS = CONTEXT_SIZE + 6  # from here to the end, the addresses of each call's kernel, layout and weights
CALL_SIZE = 3


def _walk(raw: Array, route: Array, labels: Array, scores: Array, flags: Array, class_scores: Array) -> None:
    """Classify the route's tiles of one line, and fill in their part of the four outputs.

    `raw` is the line's bytes, one row a band, and at least a tile wide. `labels`, `scores` and `flags` are (samples,).
    `class_scores` is (rows, samples), and has no rows if they are not wanted.
    """
    samples = len(labels)
    tile_at = route[TILE_ADDRESS]
    context_at = np.int64(route.ctypes.data)
    tile = pointer_at(tile_at, np.float32)
    class_labels = pointer_at(route[LABELS_AT], np.uint16)
    width = min(TILE, samples)
    route[RAW_ADDRESS] = raw.ctypes.data
    route[RAW_ROW_BYTES] = raw.shape[1]
    route[PACKED_PIXELS] = 0

    for number in range(route[FIRST_TILE], route[STOP_TILE]):
        start = min(number * TILE, samples - width)  # the last tile overlaps its neighbour instead of the line's end
        route[TILE_NUMBER] = number
        route[FIRST_SAMPLE] = start
        for call in range(CALLS, len(route), CALL_SIZE):
            call_kernel(route[call], route[call + 1], route[call + 2], tile_at, context_at)
            reasons = load(tile, FLAGS)
            needs_score = (reasons == 0) | (reasons == REJECTED)
            if not anywhere(needs_score):
                break

        reasons = load(tile, FLAGS)
        score = load(tile, SCORE)
        has_score = (reasons == 0) | ((reasons == REJECTED) & (abs(score) < np.inf))
        score = where(has_score, score, 0)
        if route[DARK_CHOICE] >= 0:
            store(tile, CHOICE, where(reasons == DARK, route[DARK_CHOICE], load(tile, CHOICE)))
            reasons = where(reasons == DARK, 0, reasons)
            store(tile, FLAGS, reasons)
        if width == TILE:
            store_as(np.int64(flags.ctypes.data) + start, reasons, np.int8)
            store_as(np.int64(scores.ctypes.data) + FLOAT_BYTES * start, score, np.float32)
        else:
            store(tile, SCORE, score)
            for lane in range(width):
                lane_flags = tile[FLAGS * TILE + lane]
                lane_score = tile[SCORE * TILE + lane]
                flags[lane] = lane_flags
                scores[lane] = lane_score

        # The indices below are unsigned, which spares numba's test for negative ones.
        choices_at = tile_at + ROW_BYTES * FLAGS  # that row is not needed again
        store_as(choices_at, where(reasons == 0, load(tile, CHOICE) + 1, 0), np.int32)
        for lane in range(width):
            labels[np.uint64(start + lane)] = class_labels[pointer_at(choices_at, np.uint32)[lane]]
        for row in range(len(class_scores)):
            for lane in range(width):
                class_scores[row, np.uint64(start + lane)] = tile[(route[CLASS_SCORES_ROW] + row) * TILE + lane]


@cache
def compiled_walk() -> Any:
    """Return `_walk` as compiled code."""
    return compile_route_function(_walk)


def compile_route_function(function: Callable[..., None]) -> Any:
    """Compile a function that has the arguments of `_walk`, to run without the GIL.

    It skips numba's check of the arguments' types, which takes microseconds. The caller must pass exactly these.
    """
    results = (types.uint16[::1], types.float32[::1], types.uint8[::1], types.float32[:, ::1])
    signature = types.void(types.uint8[:, ::1], types.int64[::1], *results)
    return compile_function(function, signature).get_overload(signature)
