"""A calibration, laid out tile by tile for the reading kernel."""

from typing import Any

import numpy as np

from edgehsi.core.arrays import Array, Mask
from edgehsi.core.line import Flag
from edgehsi.engine.calibration import Calibration
from edgehsi.engine.kernels import reading
from edgehsi.engine.kernels.tile import BLOCK, TILE
from edgehsi.engine.program import Program, Stage, aligned_zeros, tile_columns


class Reader:
    """Makes the first stage of a plan, for each type of raw line. The stages share one set of tables."""

    def __init__(self, calibration: Calibration, used_bands: Mask, flatness: float, program: Program) -> None:
        self._calibration, self._flatness = calibration, flatness
        self._product = program.early_product or (0, np.zeros(BLOCK))
        self._bands = np.flatnonzero(used_bands)
        self._columns = tile_columns(calibration.samples)
        flags = np.where(calibration.lost_columns(used_bands)[self._columns], Flag.DEAD, 0).astype(np.float32)
        flags[:, calibration.samples :] = Flag.MASKED  # the padding of a narrow line
        self._tables = (self._dark_and_gain(), flags, *self._repairs(used_bands))

    def stage(self, given: np.dtype[Any], stored: np.dtype[Any]) -> Stage:
        """For lines of type `given`, which reach the kernel as `stored`."""
        calibration, (table, *others) = self._calibration, self._tables
        per_element = calibration.has_references
        layout = [
            *(reading.RAW_DTYPES.index(stored), stored.itemsize, len(self._bands), self._product[0]),
            *(table.ctypes.data, table.strides[0] * per_element, 2 * per_element),
            *(each.ctypes.data for each in others),
            *self._bands,
        ]
        limits = np.full(reading.PRODUCT, np.nan)
        limits[reading.SATURATION] = calibration.saturation_for(given)
        limits[reading.LIKELY_CEILINGS :][: len(calibration.likely_ceilings)] = calibration.likely_ceilings
        limits[reading.FLOOR] = 0 if per_element else np.nan  # no counts at all is fill, whatever the dark level
        limits[reading.FLATNESS] = self._flatness
        return Stage.of(reading.read, layout, [limits, self._product[1]], self._tables)

    def _dark_and_gain(self) -> Array:
        """(tiles, bands, 2, TILE), so that a tile reads it front to back. Without references, one entry serves all."""
        calibration = self._calibration
        columns, bands = (self._columns, self._bands) if calibration.has_references else (self._columns[:1], [0])
        table = aligned_zeros(columns.size * len(bands) * 2).reshape(len(columns), len(bands), 2, TILE)
        for part, values in enumerate((calibration.dark, calibration.gain)):
            table[:, :, part] = values[bands][:, columns].transpose(1, 0, 2)
        return table

    def _repairs(self, used_bands: Mask) -> tuple[Array, ...]:
        """Four tables: each tile's range of repairs, each repair's slot and two donors, each donor's dark level and
        factor, and the rows of each tile that hold a repair."""
        calibration, repairs = self._calibration, self._calibration.repairs
        band, sample = np.divmod(repairs.elements, calibration.samples)
        row = np.cumsum(used_bands)[band] - 1
        chosen, slots = [], []
        repaired_rows = np.zeros((len(self._columns), len(self._bands)), np.uint8)
        for number, columns in enumerate(self._columns):
            inside = np.flatnonzero(used_bands[band] & (sample >= columns[0]) & (sample <= columns[-1]))
            chosen.append(inside)
            repaired_rows[number, row[inside]] = 1
            slots.append(row[inside] * 2 * TILE + sample[inside] - columns[0])
        order = np.concatenate(chosen)
        donor_band, donor_sample = np.divmod(repairs.donors[order], calibration.samples)
        places = np.column_stack([np.concatenate(slots), donor_band * max(calibration.samples, TILE) + donor_sample])
        factors = calibration.gain[donor_band, donor_sample] * repairs.weights[order]
        return (
            np.cumsum([0, *map(len, chosen)], dtype=np.int64),
            np.ascontiguousarray(places, dtype=np.int64),
            np.ascontiguousarray(np.stack([calibration.dark[donor_band, donor_sample], factors], -1), np.float32),
            repaired_rows,
        )
