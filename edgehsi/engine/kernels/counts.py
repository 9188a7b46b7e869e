"""Raw counts and their references: what the reading kernel is told of them, and how it judges them."""

import numpy as np

from edgehsi.engine.kernels.common import EMPTY, SATURATED, flag
from edgehsi.engine.kernels.memory import load, load_as_floats, pointer_at
from edgehsi.engine.kernels.simd import anywhere, fma, full, where
from edgehsi.engine.kernels.tile import FIRST_SAMPLE, FLAGS, RAW_ADDRESS, TILE, TILE_NUMBER, Pointer, Rows, inline

RAW_DTYPES = tuple(np.dtype(name) for name in ("uint16", "float32", "int16", "uint8"))
"""What is read in place. Anything else is converted to float32 first."""
UINT16, FLOAT32, INT16, UINT8 = range(4)

# The layout. The *_AT entries are addresses of tables, which `engine.reading_stage` describes.
DTYPE, ITEM_BYTES, BANDS, PRODUCT_ROW, LENGTH_ROW, LENGTH_MODE, TABLES_AT, TILE_BYTES, BAND_BYTES = range(9)
COLUMN_FLAGS_AT, REPAIR_RANGES_AT, REPAIR_PLACES_AT, REPAIR_WEIGHTS_AT, REPAIRED_BANDS_AT = range(9, 14)
ROWS_AT, SEGMENTS_AT, GAINS_AT, BAND_OFFSETS = range(14, 18)
"""BAND_OFFSETS starts each band's place in the raw line, in bytes."""

# The weights. PRODUCT starts BLOCK offsets, and then BLOCK factors for each band.
SATURATION = 0
LIKELY_CEILINGS = 1
FLOOR = 4
FLATNESS = 5
LENGTH_GAIN = 6
PRODUCT = 8

_EPSILON = 2.0**-22

Places = tuple[int, int, int]
"""The addresses of the tile's first count and first references, and the bytes between two bands of those."""


@inline
def places_of(layout: Pointer, context: Pointer) -> Places:
    raw_at = context[RAW_ADDRESS] + context[FIRST_SAMPLE] * layout[ITEM_BYTES]
    return raw_at, layout[TABLES_AT] + context[TILE_NUMBER] * layout[TILE_BYTES], layout[BAND_BYTES]


@inline
def calibrate(layout: Pointer, places: Places, band: int, dtype: int, with_repairs: bool) -> tuple[Rows, Rows]:
    """A band's reflectance and counts. The counts of a dead element are -inf."""
    counts = _raw_row(places[0] + layout[BAND_OFFSETS + band], dtype)
    table = _references(places, band)
    offset = load(table, 0)
    gain = load(table, 1)
    value = fma(counts, gain, offset)
    if with_repairs:
        return where(gain != 0, value, offset), where(gain != 0, counts, -np.inf)
    return value, counts


@inline
def repair(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer, places: Places) -> None:
    """A dead element has gain 0, and its value is taken from where its offset would be. Put it there."""
    ranges = pointer_at(layout[REPAIR_RANGES_AT], np.int64)
    slots = pointer_at(layout[REPAIR_PLACES_AT], np.int64)
    factors = pointer_at(layout[REPAIR_WEIGHTS_AT], np.float32)
    table = pointer_at(places[1], np.float32)
    for each in range(ranges[context[TILE_NUMBER]], ranges[context[TILE_NUMBER] + 1]):
        slot = slots[3 * each]
        value = np.float32(0)
        for donor in range(2):
            counts = _raw_value(context[RAW_ADDRESS], slots[3 * each + 1 + donor], layout[DTYPE])
            value += (counts - factors[4 * each + 2 * donor]) * factors[4 * each + 2 * donor + 1]
            if _clipped(counts, weights) and tile[FLAGS * TILE + slot % TILE] == 0:
                tile[FLAGS * TILE + slot % TILE] = SATURATED
        table[slot] = value


@inline
def flag_by_peak(layout: Pointer, weights: Pointer, tile: Pointer, places: Places, peak: Rows) -> None:
    flag(tile, _clipped(peak, weights), SATURATED)
    flag(tile, (peak == weights[FLOOR]) | _featureless(layout, places, weights[FLATNESS]), EMPTY)


@inline
def _featureless(layout: Pointer, places: Places, flatness: float) -> Rows:
    """Pixels that are all zero or, with `flatness` above 0, all the same. Real spectra leave the loop at once."""
    dtype = layout[DTYPE]
    with_repairs = True
    level = calibrate(layout, places, 0, dtype, with_repairs)[0] if flatness > 0 else full(0, 1)
    tolerance = abs(level) * flatness + (_rounding(places, 0) if flatness > 0 else full(0, 1))
    same = tolerance >= 0
    for band in range(layout[BANDS] - 1, -1, -1):
        distance = abs(calibrate(layout, places, band, dtype, with_repairs)[0] - level)
        same = same & (distance <= tolerance + _rounding(places, band))
        if not anywhere(same):
            break
    return same


@inline
def _rounding(places: Places, band: int) -> Rows:
    """All that is left of counts that equal the dark."""
    return abs(load(_references(places, band), 0)) * _EPSILON


@inline
def _references(places: Places, band: int) -> Pointer:
    return pointer_at(places[1] + band * places[2], np.float32)


@inline
def _raw_row(address: int, dtype: int) -> Rows:
    if dtype == UINT16:
        return load_as_floats(address, np.uint16)
    if dtype == FLOAT32:
        return load_as_floats(address, np.float32)
    if dtype == INT16:
        return load_as_floats(address, np.int16)
    return load_as_floats(address, np.uint8)


@inline
def _raw_value(address: int, index: int, dtype: int) -> np.float32:
    if dtype == UINT16:
        return np.float32(pointer_at(address, np.uint16)[index])
    if dtype == FLOAT32:
        return np.float32(pointer_at(address, np.float32)[index])
    if dtype == INT16:
        return np.float32(pointer_at(address, np.int16)[index])
    return np.float32(pointer_at(address, np.uint8)[index])


@inline
def _clipped(counts: Rows, weights: Pointer) -> Rows:
    likely = LIKELY_CEILINGS
    at_ceiling = (counts == weights[likely]) | (counts == weights[likely + 1]) | (counts == weights[likely + 2])
    return at_ceiling | (counts >= weights[SATURATION])
