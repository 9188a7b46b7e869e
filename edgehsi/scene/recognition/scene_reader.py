"""Reading a scene for recognition."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Array, Floats, Floats32, Mask
from edgehsi.core.bands import format_ranges
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError

log = logging.getLogger(__name__)

_MAX_SAMPLED_VALUES = 15_000_000


@dataclass(frozen=True, eq=False)
class SceneReader:
    """Reads a cube with the bands last, and with NaN for pixels that are zero in every band that is read."""

    cube: Cube
    """The scene, which must already have NaN for what is saturated or dead."""

    def sample(self) -> tuple[Floats, Mask]:
        """Return evenly spread lines as (lines, samples, bands), and which bands are good and hold data in them."""
        lines, bands, samples = self.cube.shape
        count = int(np.clip(_MAX_SAMPLED_VALUES // (bands * samples), 1, lines))
        numbers = ((np.arange(count) + 0.5) * lines / count).astype(int)
        values = np.concatenate([self._values(self.cube[number][None], slice(None)) for number in numbers], dtype=float)

        good = self.cube.usable_bands
        has_data = (np.isfinite(values) & (values != 0)).any(axis=(0, 1))
        if not (good & has_data).any():  # the data may lie between the lines that were looked at
            return values, good
        empty = good & ~has_data
        if empty.any():
            log.warning("Bands %.200s hold no data, and are left out.", format_ranges(np.flatnonzero(empty) + 1))
        return values, good & has_data

    def read(self, needed: Mask, advance: Callable[[int], None]) -> tuple[Floats32, Mask]:
        """Read the needed bands of the whole scene into memory. `advance` is called with each number of lines read.

        Returns the values as (pixels, bands), and a (lines, samples) mask of the valid pixels, which are finite in all
        of those bands. Raises InputError if no pixel is valid.
        """
        lines, _, samples = self.cube.shape
        values = np.empty((lines, samples, needed.sum()), np.float32)
        valid = np.empty((lines, samples), dtype=bool)
        for start, stored in self.cube.chunks():
            part = slice(start, start + len(stored))
            values[part] = self._values(stored, needed)
            valid[part] = np.isfinite(values[part]).all(axis=2)
            advance(len(stored))
        if not valid.any():
            raise InputError(
                f"{self.cube.path}: every pixel is empty, saturated or without data in some band that the layers "
                "need. Check the file with `edgehsi info`, or choose other windows."
            )
        return values.reshape(lines * samples, -1), valid

    def _values(self, stored: Array, bands: Mask | slice) -> Array:
        """Select bands of (lines, bands, samples), and return (lines, samples, bands) with NaN for empty pixels."""
        has_data = stored[:, bands].any(axis=1, keepdims=True)
        return np.where(has_data, stored[:, bands], np.float32(np.nan)).transpose(0, 2, 1)
