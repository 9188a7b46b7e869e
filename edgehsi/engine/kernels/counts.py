"""Helpers of the reading kernel that calibrate, repair and judge raw counts. `reading_layout` has their tables."""

import numpy as np

from edgehsi.core.fill_values import FILL_VALUES, MIN_HUGE_MARKER
from edgehsi.engine.kernels.common import EMPTY, INVALID, SATURATED, flag
from edgehsi.engine.kernels.memory import load, load_as_floats, pointer_at
from edgehsi.engine.kernels.reading_layout import (
    BAND_OFFSETS,
    BAND_STRIDE,
    BANDS,
    DTYPE,
    FLATNESS,
    FLOAT32,
    FLOOR,
    INT16,
    ITEM_BYTES,
    LIKELY_CEILINGS,
    REFERENCES_AT,
    REPAIR_INDICES_AT,
    REPAIR_RANGES_AT,
    REPAIR_WEIGHTS_AT,
    SATURATION,
    TILE_STRIDE,
    UINT16,
)
from edgehsi.engine.kernels.simd import anywhere, fma, full, where
from edgehsi.engine.kernels.tile import FIRST_SAMPLE, FLAGS, RAW_ADDRESS, TILE, TILE_NUMBER, Pointer, Rows, inline

_RELATIVE_ROUNDING = 2.0**-22

Addresses = tuple[int, int, int]
"""The addresses of the tile's first count and first references, and the bytes from band to band in the latter."""


@inline
def addresses_of(layout: Pointer, context: Pointer) -> Addresses:
    """Find the counts and the references of the tile at hand."""
    raw_at = context[RAW_ADDRESS] + context[FIRST_SAMPLE] * layout[ITEM_BYTES]
    references_at = layout[REFERENCES_AT] + context[TILE_NUMBER] * layout[TILE_STRIDE]
    return raw_at, references_at, layout[BAND_STRIDE]


@inline
def calibrate(layout: Pointer, addresses: Addresses, band: int, dtype: int, with_repairs: bool) -> tuple[Rows, Rows]:
    """Return a band's reflectance and its counts.

    With `with_repairs`, a dead element gets the value that `repair` left for it, and counts of -inf.
    """
    counts = _raw_row(addresses[0] + layout[BAND_OFFSETS + band], dtype)
    table = _references(addresses, band)
    offset = load(table, 0)
    gain = load(table, 1)
    value = fma(counts, gain, offset)
    if with_repairs:
        return where(gain != 0, value, offset), where(gain != 0, counts, -np.inf)
    return value, counts


@inline
def repair(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer, addresses: Addresses) -> None:
    """Work out each dead element of this tile from its two donors, and flag its pixel if a donor is clipped.

    The value is written into the references, in place of the element's offset. `calibrate` takes it from there,
    because the element's gain is 0.
    """
    ranges = pointer_at(layout[REPAIR_RANGES_AT], np.int64)
    indices = pointer_at(layout[REPAIR_INDICES_AT], np.int64)
    donor_weights = pointer_at(layout[REPAIR_WEIGHTS_AT], np.float32)
    table = pointer_at(addresses[1], np.float32)
    for each in range(ranges[context[TILE_NUMBER]], ranges[context[TILE_NUMBER] + 1]):
        slot = indices[3 * each]
        value = np.float32(0)
        for donor in range(2):
            counts = _raw_value(context[RAW_ADDRESS], indices[3 * each + 1 + donor], layout[DTYPE])
            dark = donor_weights[4 * each + 2 * donor]
            value += (counts - dark) * donor_weights[4 * each + 2 * donor + 1]
            if _clipped(counts, weights) and tile[FLAGS * TILE + slot % TILE] == 0:
                tile[FLAGS * TILE + slot % TILE] = SATURATED
        table[slot] = value


@inline
def flag_by_peak(layout: Pointer, weights: Pointer, tile: Pointer, addresses: Addresses, peak: Rows) -> None:
    """Flag the saturated pixels, and then the empty ones. `peak` is each pixel's highest count."""
    flag(tile, _clipped(peak, weights), SATURATED)
    flag(tile, (peak == weights[FLOOR]) | _featureless(layout, addresses, weights[FLATNESS]), EMPTY)


@inline
def flag_fill_values(tile: Pointer, lowest: Rows, peak: Rows) -> None:
    """Flag as INVALID the pixels whose lowest or highest count is a marker of missing data."""
    is_fill = (lowest < -MIN_HUGE_MARKER) | (peak > MIN_HUGE_MARKER)
    for value in FILL_VALUES:
        is_fill = is_fill | (lowest == value)
    flag(tile, is_fill, INVALID)


@inline
def _featureless(layout: Pointer, addresses: Addresses, flatness: float) -> Rows:
    """Find pixels that are all zero or, with `flatness` above 0, all the same. Real spectra leave the loop at once."""
    dtype = layout[DTYPE]
    with_repairs = True
    level = calibrate(layout, addresses, 0, dtype, with_repairs)[0] if flatness > 0 else full(0, 1)
    tolerance = abs(level) * flatness + (_rounding_error(addresses, 0) if flatness > 0 else full(0, 1))
    same = tolerance >= 0
    for band in range(layout[BANDS] - 1, -1, -1):
        distance = abs(calibrate(layout, addresses, band, dtype, with_repairs)[0] - level)
        same = same & (distance <= tolerance + _rounding_error(addresses, band))
        if not anywhere(same):
            break
    return same


@inline
def _rounding_error(addresses: Addresses, band: int) -> Rows:
    """Bound the reflectance that rounding leaves where the counts equal the dark."""
    return abs(load(_references(addresses, band), 0)) * _RELATIVE_ROUNDING


@inline
def _references(addresses: Addresses, band: int) -> Pointer:
    """Point to a band's two rows of references: the offsets, then the gains."""
    return pointer_at(addresses[1] + band * addresses[2], np.float32)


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
    """Tell which counts are saturated, for a row or for a single count."""
    likely = LIKELY_CEILINGS
    at_ceiling = (counts == weights[likely]) | (counts == weights[likely + 1]) | (counts == weights[likely + 2])
    return at_ceiling | (counts >= weights[SATURATION])
