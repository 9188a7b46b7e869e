"""The first kernel of every plan: raw counts to reflectance, with repairs and flags.

It waits on the caches, so it also does what can be done while a band is near: the first block of a following matrix
product, and the length of a derivative. A band that no later kernel needs passes through a small ring of rows.

The bands are read in spans. After each span that lies under a ramp filter (see `derivative`), the filter catches up.
"""

import numpy as np

from edgehsi.engine.kernels import reading_layout
from edgehsi.engine.kernels.common import flag_unless_finite
from edgehsi.engine.kernels.counts import Addresses, addresses_of, calibrate, flag_by_peak, flag_fill_values, repair
from edgehsi.engine.kernels.derivative import LENGTH, UNSCALED_LENGTH, run_recurrence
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
from edgehsi.engine.kernels.reading_layout import (
    BAND_OFFSETS,
    BANDS,
    COLUMN_FLAGS_AT,
    DTYPE,
    FLOAT32,
    GAINS_AT,
    INT16,
    ITEM_BYTES,
    LENGTH_GAIN,
    LENGTH_MODE,
    LENGTH_ROW,
    PRODUCT,
    PRODUCT_ROW,
    REPAIRED_BANDS_AT,
    ROWS_AT,
    SPAN_SIZE,
    SPANS_AT,
    UINT16,
)
from edgehsi.engine.kernels.simd import full, maximum, minimum, sqrt, where
from edgehsi.engine.kernels.tile import (
    BLOCK,
    CACHE_LINE_BYTES,
    FETCHED_ROWS,
    FLAGS,
    NEXT_RAW,
    NEXT_ROWS,
    RAW_ROW_BYTES,
    ROW_BYTES,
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
_REFERENCE_BYTES = 2 * ROW_BYTES  # one band's offsets and gains

_Work = tuple[Pointer, Pointer, Pointer, Addresses, tuple[int, int]]
"""What stays the same throughout a tile: layout, weights, tile, its addresses, and what `_plan_fetching` gives."""
_Checks = tuple[Rows, Rows, Rows]
"""Each pixel's highest count so far, its lowest, and the sum of its values.

The lowest shows a fill value in a signed type, and the sum shows any NaN or infinity in a line of floats.
"""


@inline
def _plan_fetching(layout: Pointer, context: Pointer, raw_at: int) -> tuple[int, int]:
    """Prepare the context for `fetch_ahead`, and return two distances at which to prefetch, in bytes.

    They lead from a band's counts to those of the next tile, and to those of a band that is soon to be read. The first
    is 0 if later kernels fetched most of the rows last time, which leaves the job to them.
    """
    bands = layout[BANDS]
    row_bytes = context[RAW_ROW_BYTES]
    tile_bytes = TILE * layout[ITEM_BYTES]
    to_next_tile = 0 if 2 * context[FETCHED_ROWS] > bands else 2 * tile_bytes - 1
    context[NEXT_RAW] = raw_at + layout[BAND_OFFSETS] + 2 * tile_bytes - 1
    context[FETCHED_ROWS] = 0
    are_consecutive = layout[BAND_OFFSETS + bands - 1] - layout[BAND_OFFSETS] < bands * row_bytes
    context[NEXT_ROWS] = bands if are_consecutive else 0
    return to_next_tile, _ROWS_AHEAD * row_bytes + tile_bytes - 1


@inline
def _read_bands(
    checks: _Checks, work: _Work, first: int, stop: int, dtype: int, with_product: bool, with_repairs: bool
) -> _Checks:
    """Calibrate the bands from `first` to `stop` into their rows, and return the updated checks.

    Where the last three arguments are constants, the caller gets a loop of its own without their tests.
    The product's sums rest in the tile between calls. Carried in registers, they make the compiler spill in this loop.
    """
    peak, lowest, checksum = checks
    layout, weights, tile, addresses, distances = work
    to_next_tile, to_later_band = distances
    raw_at, references_at, band_stride = addresses
    rows = pointer_at(layout[ROWS_AT], np.int64)
    product = load_rows(tile, layout[PRODUCT_ROW], BLOCK)

    for band in range(first, stop):
        address = raw_at + layout[BAND_OFFSETS + band]
        prefetch(address + to_next_tile)
        prefetch_close(address + to_later_band)
        for part in range(0, _REFERENCE_BYTES, CACHE_LINE_BYTES):
            prefetch(references_at + band * band_stride + _REFERENCES_AHEAD_BYTES + part)
        value, counts = calibrate(layout, addresses, band, dtype, with_repairs)
        if dtype == FLOAT32:
            prefetch(address + to_next_tile - CACHE_LINE_BYTES)  # a row of floats can be two cache lines wide
            checksum += value
        if (dtype == FLOAT32) | (dtype == INT16):
            lowest = minimum(where(counts > -np.inf, counts, lowest) if with_repairs else counts, lowest)
        peak = maximum(counts, peak)
        store(tile, rows[band], value)
        if with_product:
            product = add_multiples(product, value, weights, PRODUCT + (band + 1) * BLOCK)

    if with_product:
        store(tile, layout[PRODUCT_ROW], product)
    return peak, lowest, checksum


@inline
def _read_as(checks: _Checks, work: _Work, first: int, stop: int, dtype: int) -> _Checks:
    """Read bands that have no repairs, with `with_product` made a constant."""
    layout = work[0]
    if layout[PRODUCT_ROW]:
        return _read_bands(checks, work, first, stop, dtype, True, False)
    return _read_bands(checks, work, first, stop, dtype, False, False)


@inline
def _read_range(checks: _Checks, work: _Work, first: int, stop: int, with_repairs: bool) -> _Checks:
    """Choose the copy of `_read_bands` for these bands. Each branch without repairs makes `dtype` a constant."""
    layout = work[0]
    dtype = layout[DTYPE]
    if with_repairs:
        return _read_bands(checks, work, first, stop, dtype, layout[PRODUCT_ROW] != 0, True)
    # Passed as attributes, the constants share one numba type. As bare names, each would be compiled separately.
    if dtype == UINT16:
        return _read_as(checks, work, first, stop, reading_layout.UINT16)
    if dtype == FLOAT32:
        return _read_as(checks, work, first, stop, reading_layout.FLOAT32)
    if dtype == INT16:
        return _read_as(checks, work, first, stop, reading_layout.INT16)
    return _read_as(checks, work, first, stop, reading_layout.UINT8)


@inline
def _add_squares(
    squares: Rows, layout: Pointer, tile: Pointer, first: int, stop: int, reach: int, begins: bool
) -> Rows:
    """Add the squares of the ramp filter's outputs that this span completes. Each branch makes the mode a constant."""
    rows = pointer_at(layout[ROWS_AT], np.int64)
    gains = pointer_at(layout[GAINS_AT], np.float32)
    if layout[LENGTH_MODE] == UNSCALED_LENGTH:
        return run_recurrence(squares, tile, rows, first, stop, reach, begins, gains, UNSCALED_LENGTH, 0)
    return run_recurrence(squares, tile, rows, first, stop, reach, begins, gains, LENGTH, 0)


@kernel
def read(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Fill the tile from the raw line, and set its flags afresh.

    Layout: the type of the counts, the output rows, the addresses of the tables, and where each band lies in the line.
    Weights: the limits for flagging, and the block of the product. `reading_layout` names every entry of both.
    """
    number = context[TILE_NUMBER]
    addresses = addresses_of(layout, context)
    store(tile, FLAGS, load(pointer_at(layout[COLUMN_FLAGS_AT], np.float32), number))
    repair(layout, weights, tile, context, addresses)
    if layout[PRODUCT_ROW]:
        store(tile, layout[PRODUCT_ROW], spread(weights, PRODUCT, BLOCK))

    work = (layout, weights, tile, addresses, _plan_fetching(layout, context, addresses[0]))
    spans = pointer_at(layout[SPANS_AT], np.int64)
    repaired = pointer_at(layout[REPAIRED_BANDS_AT], np.int64)
    checks = (full(-np.inf, 1), full(0, 1), full(0, 1))
    squares = full(0, 1)
    next_repair = repaired[number]
    for entry in range(1, 1 + SPAN_SIZE * spans[0], SPAN_SIZE):
        first = spans[entry]
        stop = spans[entry + 1]
        reach = spans[entry + 2]
        band = first
        while band < stop:  # bands with repairs are read apart, because a test for them would cost every band a tenth
            is_repaired = repaired[next_repair] == band
            until = band + 1 if is_repaired else min(repaired[next_repair], stop)
            checks = _read_range(checks, work, band, until, is_repaired)
            band = until
            next_repair = next_repair + is_repaired  # without a branch
        if reach:
            begins = spans[entry + 3] != 0
            squares = _add_squares(squares, layout, tile, first, stop, reach, begins)

    if layout[LENGTH_ROW]:
        store(tile, layout[LENGTH_ROW], sqrt(squares) * weights[LENGTH_GAIN])
    peak, lowest, checksum = checks
    flag_unless_finite(tile, checksum)
    if layout[DTYPE] != UINT16:
        flag_fill_values(tile, lowest, peak)
    flag_by_peak(layout, weights, tile, addresses, peak)
