"""Packing the pixels that a mask leaves into full tiles, so that the costly kernels see no background.

A tile costs the same with one live pixel as with all. So a plan may have a call of `pack` between its cheap calls and
its costly ones. `pack` moves the live pixels of a sparse tile to a buffer, and the walk then leaves that tile, since
nothing in it is alive. Once the walk has finished the line, `finish_packed` takes the buffer through the other calls:

    the line    . . a b . . . . | . . . . . . . . | . c d e . . . f | g h . . . . i .
    the buffer  a b c d e f g h | i . . . . . . .

Lanes never affect each other, so the results are the same to the last bit. The buffer is a list of tiles, each with the
rows PACKED_FLAGS and PACKED_SAMPLE and then the rows of the pixels' values.
"""

from functools import cache
from typing import Any

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.engine.kernels.common import DARK, MASKED, REJECTED
from edgehsi.engine.kernels.memory import advance, call_kernel, load, pointer_at, store
from edgehsi.engine.kernels.simd import anywhere
from edgehsi.engine.kernels.tile import (
    CHOICE,
    FIRST_SAMPLE,
    FLAGS,
    PACKED_ADDRESS,
    PACKED_PIXELS,
    SCORE,
    TILE,
    TILE_ADDRESS,
    Pointer,
    kernel,
)
from edgehsi.engine.kernels.walk import (
    CALL_SIZE,
    CLASS_SCORES_ROW,
    DARK_CHOICE,
    LABELS_AT,
    PACK_CALL,
    compile_route_function,
)

PACKED_FLAGS = 0
PACKED_SAMPLE = 1  # where in the line the pixel lies, which float32 holds exactly for any width that is allowed
PACKED_VALUES = 2

_MAX_LIVE_PIXELS = TILE * 3 // 4  # a fuller tile goes on where it is, since moving it would save too little


@kernel
def pack(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Move a sparse tile's live pixels to the end of the buffer, and flag their lanes as MASKED.

    A pixel is live while it has no flag, or only REJECTED, which still needs a score.

    Layout: the first of the rows that later calls read, and their count.
    Weights: none.
    """
    live = 0
    for lane in range(TILE):
        reason = tile[FLAGS * TILE + lane]
        live += (reason == 0) | (reason == REJECTED)
    if live > _MAX_LIVE_PIXELS:
        return

    rows = layout[1]
    buffer = pointer_at(context[PACKED_ADDRESS], np.float32)
    slot = context[PACKED_PIXELS]
    for lane in range(TILE):
        reason = tile[FLAGS * TILE + lane]
        if reason == 0 or reason == REJECTED:
            source = advance(tile, layout[0] * TILE + lane)
            target = advance(buffer, slot // TILE * (PACKED_VALUES + rows) * TILE + slot % TILE)
            target[PACKED_FLAGS * TILE] = reason
            target[PACKED_SAMPLE * TILE] = context[FIRST_SAMPLE] + lane
            for row in range(rows):
                target[(PACKED_VALUES + row) * TILE] = source[row * TILE]
            tile[FLAGS * TILE + lane] = MASKED
            slot += 1
    context[PACKED_PIXELS] = slot


def _finish_packed(raw: Array, route: Array, labels: Array, scores: Array, flags: Array, class_scores: Array) -> None:
    """Take the buffer through the calls after `pack`, and put each pixel's result at its place in the line.

    The arguments are those of the walk that has just filled the buffer.
    """
    tile_at = route[TILE_ADDRESS]
    context_at = np.int64(route.ctypes.data)
    tile = pointer_at(tile_at, np.float32)
    buffer = pointer_at(route[PACKED_ADDRESS], np.float32)
    class_labels = pointer_at(route[LABELS_AT], np.uint16)
    pack_layout = pointer_at(route[route[PACK_CALL] + 1], np.int64)
    first_row = pack_layout[0]
    rows = pack_layout[1]

    for first_slot in range(0, route[PACKED_PIXELS], TILE):
        pixels = min(route[PACKED_PIXELS] - first_slot, TILE)
        packed = advance(buffer, first_slot * (PACKED_VALUES + rows))
        for row in range(rows):
            store(tile, first_row + row, load(packed, PACKED_VALUES + row))
        store(tile, FLAGS, load(packed, PACKED_FLAGS))
        for lane in range(pixels, TILE):
            tile[FLAGS * TILE + lane] = MASKED

        for call in range(route[PACK_CALL] + CALL_SIZE, len(route), CALL_SIZE):
            call_kernel(route[call], route[call + 1], route[call + 2], tile_at, context_at)
            reasons = load(tile, FLAGS)
            if not anywhere((reasons == 0) | (reasons == REJECTED)):
                break

        # The indices are unsigned, which spares numba's test for negative ones.
        for lane in range(pixels):
            sample = np.uint64(packed[PACKED_SAMPLE * TILE + lane])
            reason = tile[FLAGS * TILE + lane]
            score = tile[SCORE * TILE + lane]
            has_score = reason == 0 or (reason == REJECTED and abs(score) < np.inf)
            choice = np.int64(tile[CHOICE * TILE + lane])
            if reason == DARK and route[DARK_CHOICE] >= 0:
                reason = 0
                choice = route[DARK_CHOICE]
            flags[sample] = reason
            scores[sample] = score if has_score else 0
            labels[sample] = class_labels[choice + 1 if reason == 0 else 0]
            for row in range(len(class_scores)):
                class_scores[row, sample] = tile[(route[CLASS_SCORES_ROW] + row) * TILE + lane]


@cache
def compiled_finish_packed() -> Any:
    """Return `_finish_packed` as compiled code, which is called exactly as the walk is."""
    return compile_route_function(_finish_packed)
