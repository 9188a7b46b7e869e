"""The first kernel of every plan: raw counts to reflectance, with repairs and flags."""

import numpy as np

from edgehsi.engine.kernels.common import EMPTY, SATURATED, flag, flag_unless_finite
from edgehsi.engine.kernels.memory import load, load_as_floats, pointer_at, prefetch, spread, store
from edgehsi.engine.kernels.simd import anywhere, fma, full, maximum, where
from edgehsi.engine.kernels.tile import (
    BLOCK,
    FETCHED_ROWS,
    FIRST_FEATURE,
    FIRST_SAMPLE,
    FLAGS,
    NEXT_RAW,
    NEXT_ROWS,
    RAW_ADDRESS,
    RAW_ROW_BYTES,
    TILE,
    TILE_NUMBER,
    Pointer,
    Rows,
    inline,
    kernel,
)

RAW_DTYPES = tuple(np.dtype(name) for name in ("uint16", "float32", "int16", "uint8"))
"""What is read in place. Anything else is converted to float32 first."""
_UINT16, _FLOAT32, _INT16, _UINT8 = range(4)

# The layout. BAND_LIST starts the numbers of the bands to read; the *_AT entries are addresses of tables.
DTYPE, ITEM_BYTES, BANDS, PRODUCT_ROW, TABLES_AT, TILE_BYTES, BAND_ROWS = range(7)
COLUMN_FLAGS_AT, REPAIR_RANGES_AT, REPAIR_PLACES_AT, REPAIR_WEIGHTS_AT, REPAIRED_ROWS_AT, BAND_LIST = range(7, 13)

# The weights. PRODUCT starts BLOCK offsets, and then BLOCK factors for each band.
SATURATION, LIKELY_CEILINGS, FLOOR, FLATNESS, PRODUCT = 0, 1, 4, 5, 8


@inline
def _raw_row(address: int, dtype: int) -> Rows:
    if dtype == _UINT16:
        return load_as_floats(address, np.uint16)
    if dtype == _FLOAT32:
        return load_as_floats(address, np.float32)
    if dtype == _INT16:
        return load_as_floats(address, np.int16)
    return load_as_floats(address, np.uint8)


@inline
def _raw_value(address: int, index: int, dtype: int) -> np.float32:
    if dtype == _UINT16:
        return np.float32(pointer_at(address, np.uint16)[index])
    if dtype == _FLOAT32:
        return np.float32(pointer_at(address, np.float32)[index])
    if dtype == _INT16:
        return np.float32(pointer_at(address, np.int16)[index])
    return np.float32(pointer_at(address, np.uint8)[index])


@inline
def _clipped(counts: Rows, weights: Pointer) -> Rows:
    likely = LIKELY_CEILINGS
    at_ceiling = (counts == weights[likely]) | (counts == weights[likely + 1]) | (counts == weights[likely + 2])
    return at_ceiling | (counts >= weights[SATURATION])


@inline
def _repair(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer, table: Pointer) -> None:
    """A dead element has gain 0, and its value is taken from where its dark level would be. Put it there."""
    ranges = pointer_at(layout[REPAIR_RANGES_AT], np.int64)
    places = pointer_at(layout[REPAIR_PLACES_AT], np.int64)
    factors = pointer_at(layout[REPAIR_WEIGHTS_AT], np.float32)
    for repair in range(ranges[context[TILE_NUMBER]], ranges[context[TILE_NUMBER] + 1]):
        slot, value = places[3 * repair], np.float32(0)
        for donor in range(2):
            counts = _raw_value(context[RAW_ADDRESS], places[3 * repair + 1 + donor], layout[DTYPE])
            value += (counts - factors[4 * repair + 2 * donor]) * factors[4 * repair + 2 * donor + 1]
            if _clipped(counts, weights) and tile[FLAGS * TILE + slot % TILE] == 0:
                tile[FLAGS * TILE + slot % TILE] = SATURATED
        table[slot] = value


@inline
def _featureless(tile: Pointer, bands: int, flatness: float) -> Rows:
    """Pixels that are all zero or, with `flatness` above 0, all the same. Real spectra leave the loop at once."""
    level = load(tile, FIRST_FEATURE) if flatness > 0 else full(0, 1)
    tolerance = abs(level) * flatness
    same = tolerance >= 0
    for band in range(bands - 1, -1, -1):
        same = same & (abs(load(tile, FIRST_FEATURE + band) - level) <= tolerance)
        if not anywhere(same):
            break
    return same


@kernel
def read(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Reading waits on memory, so the first block of a following matrix product is summed here, nearly for free."""
    dtype, bands, product_row, band_rows = layout[DTYPE], layout[BANDS], layout[PRODUCT_ROW], layout[BAND_ROWS]
    table_at = layout[TABLES_AT] + context[TILE_NUMBER] * layout[TILE_BYTES]
    table = pointer_at(table_at, np.float32)
    store(tile, FLAGS, load(pointer_at(layout[COLUMN_FLAGS_AT], np.float32), context[TILE_NUMBER]))
    _repair(layout, weights, tile, context, table)

    raw_at, row_bytes = context[RAW_ADDRESS] + context[FIRST_SAMPLE] * layout[ITEM_BYTES], context[RAW_ROW_BYTES]
    repaired = pointer_at(layout[REPAIRED_ROWS_AT] + context[TILE_NUMBER] * bands, np.uint8)
    tile_bytes = TILE * layout[ITEM_BYTES]
    fetched = context[FETCHED_ROWS]  # later kernels will fetch as many rows again, so those are left to them
    context[NEXT_RAW] = raw_at + layout[BAND_LIST] * row_bytes + 2 * tile_bytes - 1
    context[FETCHED_ROWS] = 0
    context[NEXT_ROWS] = bands if layout[BAND_LIST + bands - 1] - layout[BAND_LIST] < bands else 0
    peak, checksum, sums = full(-np.inf, 1), full(0, 1), spread(weights, PRODUCT, BLOCK)
    for band in range(bands):
        address = raw_at + layout[BAND_LIST + band] * row_bytes
        if band >= fetched:
            prefetch(address + 2 * tile_bytes - 1)
        counts = _raw_row(address, dtype)
        dark, gain = load(table, band * band_rows), load(table, band * band_rows + 1)
        value = (counts - dark) * gain
        if repaired[band]:
            value, counts = where(gain != 0, value, dark), where(gain != 0, counts, -np.inf)
        peak = maximum(counts, peak)
        if dtype == _FLOAT32:
            prefetch(address + 2 * tile_bytes - 65)
            checksum += value
        store(tile, FIRST_FEATURE + band, value)
        if product_row:
            sums = fma(spread(weights, PRODUCT + (band + 1) * BLOCK, BLOCK), value, sums)
    if product_row:
        store(tile, product_row, sums)

    flag_unless_finite(tile, checksum)
    flag(tile, _clipped(peak, weights), SATURATED)
    flag(tile, (peak == weights[FLOOR]) | _featureless(tile, bands, weights[FLATNESS]), EMPTY)
