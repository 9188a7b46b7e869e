"""A calibration, laid out tile by tile for the reading kernel."""

from typing import Any

import numpy as np

from edgehsi.core.arrays import Array, Floats32, Indices, Mask
from edgehsi.core.line import Flag
from edgehsi.engine.calibration import Calibration
from edgehsi.engine.kernels import counts
from edgehsi.engine.kernels.derivative import LENGTH, PLAIN_LENGTH, SEGMENT
from edgehsi.engine.kernels.reading import read
from edgehsi.engine.kernels.tile import BLOCK, TILE
from edgehsi.engine.program import KernelCall, Program, Ramp, aligned_zeros, tile_columns


class Reader:
    """Makes the first stage of a plan, for each type of raw line. The stages share one set of tables."""

    def __init__(self, calibration: Calibration, used_bands: Mask, flatness: float, program: Program) -> None:
        self._calibration = calibration
        self._flatness = flatness
        self._product = program.early_product or (0, np.zeros(BLOCK))
        self._bands = np.flatnonzero(used_bands)
        self._columns = tile_columns(calibration.samples)
        flags = np.where(calibration.lost_columns(used_bands)[self._columns], Flag.DEAD, 0).astype(np.float32)
        flags[:, calibration.samples :] = Flag.MASKED  # the padding of a narrow line
        self._length_row, ramps = program.early_length or (0, [])
        gains, self._shared_gain = _gains(ramps, len(self._bands))
        route = (_rows(program, ramps), _segments(ramps, len(self._bands)), gains)
        self._tables = (self._offset_and_gain(), flags, *self._repairs(used_bands), *route)

    def stage(self, given: np.dtype[Any], stored: np.dtype[Any]) -> KernelCall:
        """For lines of type `given`, which reach the kernel as `stored`."""
        calibration, (table, *others) = self._calibration, self._tables
        per_element = calibration.has_references
        layout = [
            *(counts.RAW_DTYPES.index(stored), stored.itemsize, len(self._bands), self._product[0]),
            *(self._length_row, LENGTH if self._shared_gain is None else PLAIN_LENGTH),
            *(table.ctypes.data, table.strides[0] * per_element, table.strides[1] * per_element),
            *(each.ctypes.data for each in others),
            *self._bands * max(calibration.samples, TILE) * stored.itemsize,
        ]
        limits = np.full(counts.PRODUCT, np.nan)
        limits[counts.SATURATION] = calibration.saturation_for(given)
        limits[counts.LIKELY_CEILINGS :][: len(calibration.likely_ceilings)] = calibration.likely_ceilings
        limits[counts.FLOOR] = 0 if per_element else np.nan  # no counts at all is fill, whatever the dark level
        limits[counts.FLATNESS] = self._flatness
        limits[counts.LENGTH_GAIN] = self._shared_gain or 1
        return KernelCall.of(read, layout, [limits, self._product[1]], self._tables)

    def _offset_and_gain(self) -> Array:
        """(tiles, bands, 2, TILE), so that a tile reads it front to back. Without references, one entry serves all."""
        calibration = self._calibration
        columns, bands = (self._columns, self._bands) if calibration.has_references else (self._columns[:1], [0])
        table = aligned_zeros(columns.size * len(bands) * 2).reshape(len(columns), len(bands), 2, TILE)
        dark, table[:, :, 1] = (
            each[bands][:, columns].transpose(1, 0, 2) for each in (calibration.dark, calibration.gain)
        )
        table[:, :, 0] = -dark * table[:, :, 1]  # by the rounded gain, so that counts equal to the dark cancel
        return table

    def _repairs(self, used_bands: Mask) -> tuple[Array, ...]:
        """Four tables: each tile's range of repairs, each repair's slot and two donors, each donor's dark level and
        factor, and the bands that hold a repair. That one starts with the place of each tile's list, and each list ends
        with the number of bands."""
        calibration = self._calibration
        repairs = self._calibration.repairs
        band, sample = np.divmod(repairs.elements, calibration.samples)
        row = np.cumsum(used_bands)[band] - 1
        chosen = []
        slots = []
        flawed = []
        for columns in self._columns:
            inside = np.flatnonzero(used_bands[band] & (sample >= columns[0]) & (sample <= columns[-1]))
            chosen.append(inside)
            flawed.append([*sorted(set(row[inside].tolist())), len(self._bands)])
            slots.append(row[inside] * 2 * TILE + sample[inside] - columns[0])
        order = np.concatenate(chosen)
        donor_band, donor_sample = np.divmod(repairs.donors[order], calibration.samples)
        places = np.column_stack([np.concatenate(slots), donor_band * max(calibration.samples, TILE) + donor_sample])
        factors = calibration.gain[donor_band, donor_sample] * repairs.weights[order]
        return (
            np.cumsum([0, *map(len, chosen)], dtype=np.int64),
            np.ascontiguousarray(places, dtype=np.int64),
            np.ascontiguousarray(np.stack([calibration.dark[donor_band, donor_sample], factors], -1), np.float32),
            np.concatenate([len(flawed) + np.cumsum([0, *map(len, flawed[:-1])]), *flawed], dtype=np.int64),
        )


def _rows(program: Program, ramps: list[Ramp]) -> Indices:
    """Where each band goes. Those that no stage reads take turns in a ring, which stays in the first-level cache."""
    ring = program.reserve(max((2 * ramp.reach + 2 + SEGMENT for ramp in ramps), default=1))
    bands = np.arange(program.reflectance.count, dtype=np.int64)
    return np.where(program.kept_bands, program.reflectance.first + bands, ring.first + bands % ring.count)


def _segments(ramps: list[Ramp], bands: int) -> Indices:
    """Their number, and then for each: first band, stop band, the reach of its ramp or 0, and whether that begins."""
    segments = []
    done = 0
    for ramp in ramps:
        begin = ramp.inputs.start + 2 * ramp.reach + 2
        segments.append((done, begin, 0, 0))
        done = ramp.inputs.stop
        segments += [
            (first, min(first + SEGMENT, done), ramp.reach, first == begin) for first in range(begin, done, SEGMENT)
        ]
    segments.append((done, bands, 0, 0))
    return np.array([len(segments), *np.ravel(segments)], np.int64)


def _gains(ramps: list[Ramp], bands: int) -> tuple[Floats32, float | None]:
    """The gain and offset of the output that each band completes, and the gain if there is but one and no offset."""
    scaling = np.zeros((bands, 2))
    for ramp in ramps:
        scaling[ramp.inputs[2 * ramp.reach :]] = ramp.scaling
    sizes = np.abs(np.concatenate([ramp.scaling[:, 0] for ramp in ramps] or [np.ones(1)]))
    is_shared = not scaling[:, 1].any() and np.ptp(sizes) <= 1e-9 * sizes[0]
    with np.errstate(over="ignore"):  # as in `KernelCall.of`
        return scaling.astype(np.float32), float(sizes[0]) if is_shared else None
