"""The first kernel of every plan: raw counts to reflectance, with repairs and flags.

It waits on the caches, so it also does what can be done while a band is near: the first block of a following matrix
product, and the length of a derivative. A band that no later stage needs passes through a small ring of rows.
"""

import numpy as np

from edgehsi.engine.kernels import counts as given
from edgehsi.engine.kernels.common import flag_unless_finite
from edgehsi.engine.kernels.counts import BAND_OFFSETS, FLOAT32, PRODUCT, PRODUCT_ROW, Places, calibrate
from edgehsi.engine.kernels.derivative import LENGTH, PLAIN_LENGTH, slide
from edgehsi.engine.kernels.memory import (
    add_multiples,
    load,
    load_rows,
    pointer_at,
    prefetch,
    prefetch_close,
    spread,
    store,
)
from edgehsi.engine.kernels.simd import full, maximum, sqrt
from edgehsi.engine.kernels.tile import (
    BLOCK,
    FETCHED_ROWS,
    FLAGS,
    NEXT_RAW,
    NEXT_ROWS,
    RAW_ROW_BYTES,
    TILE,
    TILE_NUMBER,
    Pointer,
    Rows,
    inline,
    kernel,
)

_ROWS_AHEAD = 6
# The references leave the caches in a pause between lines, and the processor's own prefetching is too timid for them.
_REFERENCES_AHEAD_BYTES = 12_288
_REFERENCE_BYTES = 2 * TILE * 4
_CACHE_LINE_BYTES = 64

_Work = tuple[Pointer, Pointer, Pointer, Places, tuple[int, int]]
"""Layout, weights, tile, its places, and what `_plan_fetching` gives."""
_Checks = tuple[Rows, Rows]
"""The highest count so far, and the sum of the values."""


@inline
def _plan_fetching(layout: Pointer, context: Pointer, raw_at: int) -> tuple[int, int]:
    """The bytes from a band's counts to those of the next tile, and to those of a band that is soon to be read.

    The first are left to a later kernel, if it fetched most of them last time.
    """
    bands = layout[given.BANDS]
    row_bytes = context[RAW_ROW_BYTES]
    tile_bytes = TILE * layout[given.ITEM_BYTES]
    to_next_tile = 0 if 2 * context[FETCHED_ROWS] > bands else 2 * tile_bytes - 1
    context[NEXT_RAW] = raw_at + layout[BAND_OFFSETS] + 2 * tile_bytes - 1
    context[FETCHED_ROWS] = 0
    context[NEXT_ROWS] = bands if layout[BAND_OFFSETS + bands - 1] - layout[BAND_OFFSETS] < bands * row_bytes else 0
    return to_next_tile, _ROWS_AHEAD * row_bytes + tile_bytes - 1


@inline
def _read_bands(
    checks: _Checks, work: _Work, first: int, stop: int, dtype: int, with_product: bool, with_repairs: bool
) -> _Checks:
    """Where the last three arguments are constants, the caller gets a loop of its own without their tests.

    The product's sums rest in the tile between calls. Carried in registers, they make the compiler spill in this loop.
    """
    (peak, checksum), (layout, weights, tile, places, (to_next_tile, to_later_band)) = checks, work
    rows = pointer_at(layout[given.ROWS_AT], np.int64)
    product = load_rows(tile, layout[PRODUCT_ROW], BLOCK)
    for band in range(first, stop):
        address = places[0] + layout[BAND_OFFSETS + band]
        prefetch(address + to_next_tile)
        prefetch_close(address + to_later_band)
        for part in range(0, _REFERENCE_BYTES, _CACHE_LINE_BYTES):
            prefetch(places[1] + band * places[2] + _REFERENCES_AHEAD_BYTES + part)
        value, counts = calibrate(layout, places, band, dtype, with_repairs)
        if dtype == FLOAT32:
            prefetch(address + to_next_tile - 64)
            checksum += value
        peak = maximum(counts, peak)
        store(tile, rows[band], value)
        if with_product:
            product = add_multiples(product, value, weights, PRODUCT + (band + 1) * BLOCK)
    if with_product:
        store(tile, layout[PRODUCT_ROW], product)
    return peak, checksum


@inline
def _read_as(checks: _Checks, work: _Work, first: int, stop: int, dtype: int) -> _Checks:
    if work[0][PRODUCT_ROW]:
        return _read_bands(checks, work, first, stop, dtype, True, False)
    return _read_bands(checks, work, first, stop, dtype, False, False)


@inline
def _read_segment(checks: _Checks, work: _Work, first: int, stop: int, with_repairs: bool) -> _Checks:
    dtype = work[0][given.DTYPE]
    if with_repairs:
        return _read_bands(checks, work, first, stop, dtype, work[0][PRODUCT_ROW] != 0, True)
    if dtype == given.UINT16:
        return _read_as(checks, work, first, stop, given.UINT16)
    if dtype == FLOAT32:
        return _read_as(checks, work, first, stop, FLOAT32)
    if dtype == given.INT16:
        return _read_as(checks, work, first, stop, given.INT16)
    return _read_as(checks, work, first, stop, given.UINT8)


@inline
def _add_squares(
    squares: Rows, layout: Pointer, tile: Pointer, first: int, stop: int, reach: int, begins: bool
) -> Rows:
    rows = pointer_at(layout[given.ROWS_AT], np.int64)
    gains = pointer_at(layout[given.GAINS_AT], np.float32)
    if layout[given.LENGTH_MODE] == PLAIN_LENGTH:
        return slide(squares, tile, rows, first, stop, reach, begins, gains, PLAIN_LENGTH, 0)
    return slide(squares, tile, rows, first, stop, reach, begins, gains, LENGTH, 0)


@kernel
def read(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    number = context[TILE_NUMBER]
    places = given.places_of(layout, context)
    store(tile, FLAGS, load(pointer_at(layout[given.COLUMN_FLAGS_AT], np.float32), number))
    given.repair(layout, weights, tile, context, places)
    if layout[PRODUCT_ROW]:
        store(tile, layout[PRODUCT_ROW], spread(weights, PRODUCT, BLOCK))

    work = (layout, weights, tile, places, _plan_fetching(layout, context, places[0]))
    segments = pointer_at(layout[given.SEGMENTS_AT], np.int64)
    repaired = pointer_at(layout[given.REPAIRED_BANDS_AT], np.int64)
    checks = (full(-np.inf, 1), full(0, 1))
    squares = full(0, 1)
    next_repair = repaired[number]
    for entry in range(1, 1 + 4 * segments[0], 4):
        band = first = segments[entry]
        stop = segments[entry + 1]
        reach = segments[entry + 2]
        while band < stop:  # bands with repairs are read apart, because a test for them would cost every band a tenth
            is_repaired = repaired[next_repair] == band
            until = band + 1 if is_repaired else min(repaired[next_repair], stop)
            checks = _read_segment(checks, work, band, until, is_repaired)
            band = until
            next_repair = next_repair + is_repaired
        if reach:
            squares = _add_squares(squares, layout, tile, first, stop, reach, segments[entry + 3] != 0)

    if layout[given.LENGTH_ROW]:
        store(tile, layout[given.LENGTH_ROW], sqrt(squares) * weights[given.LENGTH_GAIN])
    flag_unless_finite(tile, checks[1])
    given.flag_by_peak(layout, weights, tile, places, checks[0])
