"""Pieces that several kernels share."""

import numpy as np

from edgehsi.core.line import IN_DARK_CLASS, Flag
from edgehsi.engine.kernels.memory import load, load_rows, prefetch, store
from edgehsi.engine.kernels.simd import fma, full, total, where
from edgehsi.engine.kernels.tile import (
    CHOICE,
    FETCHED_ROWS,
    FLAGS,
    GROUP,
    NEXT_RAW,
    NEXT_ROWS,
    RAW_ROW_BYTES,
    Pointer,
    Rows,
    inline,
)

# The flags as plain integers, for use in kernels.
SATURATED = int(Flag.SATURATED)
EMPTY = int(Flag.EMPTY)
INVALID = int(Flag.INVALID)
REJECTED = int(Flag.REJECTED)
MASKED = int(Flag.MASKED)
DARK = int(IN_DARK_CLASS)


@inline
def flag(tile: Pointer, pixels: Rows, reason: int) -> None:
    """Flag the pixels for which the mask `pixels` holds. A pixel keeps the first reason that it is given."""
    flags = load(tile, FLAGS)
    store(tile, FLAGS, where(pixels & (flags == 0), reason, flags))


@inline
def flag_unless_finite(tile: Pointer, values: Rows) -> None:
    """Flag as INVALID the pixels whose value in this row is NaN or infinite."""
    flag(tile, ~(abs(values) < np.inf), INVALID)


@inline
def fetch_ahead(context: Pointer) -> None:
    """Prefetch a few raw rows of the next tile. Kernels that only compute call it, so that memory works meanwhile."""
    first = context[FETCHED_ROWS]
    if first < context[NEXT_ROWS]:
        context[FETCHED_ROWS] = first + GROUP
        for row in range(GROUP):
            prefetch(context[NEXT_RAW] + (first + row) * context[RAW_ROW_BYTES])


@inline
def sum_of_squares(tile: Pointer, first: int, count: int, centre: Rows) -> Rows:
    """Sum (row - centre)**2 over `count` rows from `first`. GROUP partial sums let the additions overlap."""
    whole = count - count % GROUP
    sums = full(0, GROUP)
    for row in range(first, first + whole, GROUP):
        values = load_rows(tile, row, GROUP) - centre
        sums = fma(values, values, sums)
    result = total(sums)
    for row in range(first + whole, first + count):
        value = load(tile, row) - centre
        result = fma(value, value, result)
    return result


@inline
def choose_largest(tile: Pointer, first: int, count: int) -> Rows:
    """Return each pixel's largest value in `count` rows, and put its position in CHOICE. The first wins a tie."""
    best = load(tile, first)
    choice = full(0, 1)
    for row in range(1, count):
        value = load(tile, first + row)
        better = value > best
        best = where(better, value, best)
        choice = where(better, row, choice)
    store(tile, CHOICE, choice)
    return best
