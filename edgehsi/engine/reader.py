"""A calibration, laid out tile by tile for the reading kernel. `kernels.reading_layout` describes each table."""

from typing import Any, NamedTuple

import numpy as np

from edgehsi.core.arrays import Array, Floats32, Indices, Mask
from edgehsi.core.line import Flag
from edgehsi.engine.calibration import Calibration
from edgehsi.engine.kernels import reading_layout
from edgehsi.engine.kernels.derivative import LENGTH, RESTART_INTERVAL, UNSCALED_LENGTH
from edgehsi.engine.kernels.reading import read
from edgehsi.engine.kernels.tile import BLOCK, TILE
from edgehsi.engine.program import KernelCall, Program, Ramp, aligned_zeros, tile_columns

_GAIN_TOLERANCE = 1e-9  # relative; gains that are closer than this count as one


class _Tables(NamedTuple):
    """The tables of the reading kernel, in the order in which its layout names them."""

    references: Array
    column_flags: Array
    repair_ranges: Array
    repair_indices: Array
    repair_weights: Array
    repaired_bands: Array
    rows: Array
    spans: Array
    gains: Array


class Reader:
    """Makes the first kernel call of a plan, for each type of raw line. The calls share one set of tables.

    `program` must hold all its other calls already. The reader reserves further rows in it.
    """

    def __init__(self, calibration: Calibration, used_bands: Mask, flatness: float, program: Program) -> None:
        self._calibration = calibration
        self._flatness = flatness
        self._bands = np.flatnonzero(used_bands)
        self._columns = tile_columns(calibration.samples)
        self._raw_width = max(calibration.samples, TILE)  # a narrow line is padded to a tile
        product: tuple[int, Array] = program.early_product or (0, np.zeros(BLOCK))
        self._product_row, self._product_weights = product
        self._length_row, ramps = program.early_length or (0, [])

        column_flags = self._column_flags(used_bands)
        gains, self._shared_gain = _ramp_gains(ramps, len(self._bands))
        rows = _band_rows(program, ramps)
        spans = _spans(ramps, len(self._bands))
        references = self._offsets_and_gains()
        ranges, indices, weights, repaired_bands = self._repair_tables(used_bands)
        self._tables = _Tables(references, column_flags, ranges, indices, weights, repaired_bands, rows, spans, gains)

    def kernel_call(self, given: np.dtype[Any], stored: np.dtype[Any]) -> KernelCall:
        """Make the call for lines of type `given`, which reach the kernel as `stored`, one of `RAW_DTYPES`."""
        return KernelCall.of(read, self._layout(stored), [self._limits(given), self._product_weights], self._tables)

    def _layout(self, stored: np.dtype[Any]) -> list[int]:
        references, *other_tables = self._tables
        strides = references.strides[:2] if self._calibration.has_references else (0, 0)
        length_mode = LENGTH if self._shared_gain is None else UNSCALED_LENGTH
        table_addresses = [table.ctypes.data for table in other_tables]
        band_offsets = self._bands * self._raw_width * stored.itemsize
        return [
            reading_layout.RAW_DTYPES.index(stored),
            stored.itemsize,
            len(self._bands),
            self._product_row,
            self._length_row,
            length_mode,
            references.ctypes.data,
            *strides,
            *table_addresses,
            *band_offsets,
        ]

    def _limits(self, given: np.dtype[Any]) -> Array:
        """Return the weights that come before those of the product."""
        calibration = self._calibration
        ceilings = calibration.likely_ceilings
        limits = np.full(reading_layout.PRODUCT, np.nan)
        limits[reading_layout.SATURATION] = calibration.saturation_for(given)
        limits[reading_layout.LIKELY_CEILINGS : reading_layout.LIKELY_CEILINGS + len(ceilings)] = ceilings
        if calibration.has_references:
            limits[reading_layout.FLOOR] = 0  # no counts at all is fill, whatever the dark level
        limits[reading_layout.FLATNESS] = self._flatness
        limits[reading_layout.LENGTH_GAIN] = self._shared_gain or 1
        return limits

    def _column_flags(self, used_bands: Mask) -> Floats32:
        is_lost = self._calibration.unusable_samples(used_bands)[self._columns]
        flags = np.where(is_lost, Flag.DEAD, 0).astype(np.float32)
        flags[:, self._calibration.samples :] = Flag.MASKED  # the padding of a narrow line
        return flags

    def _offsets_and_gains(self) -> Array:
        """Lay the references out as (tiles, bands, 2, TILE), so that a tile reads them front to back.

        Without references, one entry serves all tiles and bands.
        """
        calibration = self._calibration
        columns = self._columns if calibration.has_references else self._columns[:1]
        bands = self._bands if calibration.has_references else [0]

        def by_tile(values: Array) -> Array:
            return values[bands][:, columns].transpose(1, 0, 2)

        table = aligned_zeros(columns.size * len(bands) * 2).reshape(len(columns), len(bands), 2, TILE)
        dark = by_tile(calibration.dark)
        table[:, :, 1] = by_tile(calibration.gain)
        table[:, :, 0] = -dark * table[:, :, 1]  # by the rounded gain, so that counts equal to the dark cancel
        return table

    def _repair_tables(self, used_bands: Mask) -> tuple[Array, Array, Array, Array]:
        """Sort the repairs by tile, and return their ranges, indices and weights, and the bands that hold them.

        A repair is listed twice where two tiles overlap.
        """
        calibration = self._calibration
        repairs = calibration.repairs
        band, sample = np.divmod(repairs.elements, calibration.samples)
        used_band = np.cumsum(used_bands)[band] - 1  # as the kernel numbers it

        repairs_by_tile = []
        slots_by_tile = []
        bands_by_tile = []
        for columns in self._columns:
            inside = np.flatnonzero(used_bands[band] & (sample >= columns[0]) & (sample <= columns[-1]))
            repairs_by_tile.append(inside)
            slots_by_tile.append(used_band[inside] * 2 * TILE + sample[inside] - columns[0])
            bands_by_tile.append([*sorted(set(used_band[inside].tolist())), len(self._bands)])

        order = np.concatenate(repairs_by_tile)
        donor_band, donor_sample = np.divmod(repairs.donors[order], calibration.samples)
        indices = np.column_stack([np.concatenate(slots_by_tile), donor_band * self._raw_width + donor_sample])
        factors = calibration.gain[donor_band, donor_sample] * repairs.weights[order]
        weights = np.stack([calibration.dark[donor_band, donor_sample], factors], -1)
        list_starts = len(bands_by_tile) + np.cumsum([0, *map(len, bands_by_tile[:-1])])
        return (
            np.cumsum([0, *map(len, repairs_by_tile)], dtype=np.int64),
            np.ascontiguousarray(indices, dtype=np.int64),
            np.ascontiguousarray(weights, np.float32),
            np.concatenate([list_starts, *bands_by_tile], dtype=np.int64),
        )


def _band_rows(program: Program, ramps: list[Ramp]) -> Indices:
    """Choose the row of the tile for each band.

    Those that no later call reads take turns in a ring, which stays in the first-level cache. It holds a span, and the
    bands before it that a ramp still needs.
    """
    ring_rows = max((2 * ramp.reach + 2 + RESTART_INTERVAL for ramp in ramps), default=1)
    ring = program.reserve(ring_rows)
    bands = np.arange(program.reflectance.count, dtype=np.int64)
    return np.where(program.kept_bands, program.reflectance.first + bands, ring.first + bands % ring.count)


def _spans(ramps: list[Ramp], bands: int) -> Indices:
    """Cut the bands into the spans that the kernel reads in one go. Under a ramp, each restarts the recurrence."""
    spans = []
    done = 0
    for ramp in ramps:
        begin = ramp.inputs.start + 2 * ramp.reach + 2  # the recurrence starts from two outputs
        spans.append((done, begin, 0, 0))
        done = ramp.inputs.stop
        for first in range(begin, done, RESTART_INTERVAL):
            stop = min(first + RESTART_INTERVAL, done)
            spans.append((first, stop, ramp.reach, first == begin))
    spans.append((done, bands, 0, 0))
    return np.array([len(spans), *np.ravel(spans)], np.int64)


def _ramp_gains(ramps: list[Ramp], bands: int) -> tuple[Floats32, float | None]:
    """Return the gain and offset of the output that each band completes, (bands, 2), and the gain that all share.

    The latter is None if the gains differ in size, or if there is an offset.
    """
    scaling = np.zeros((bands, 2))
    for ramp in ramps:
        scaling[ramp.inputs[2 * ramp.reach :]] = ramp.scaling
    gains = [ramp.scaling[:, 0] for ramp in ramps]
    sizes = np.abs(np.concatenate(gains)) if gains else np.ones(1)
    is_shared = not scaling[:, 1].any() and np.ptp(sizes) <= _GAIN_TOLERANCE * sizes[0]
    shared_gain = float(sizes[0]) if is_shared else None
    with np.errstate(over="ignore"):  # as in `KernelCall.of`
        return scaling.astype(np.float32), shared_gain
