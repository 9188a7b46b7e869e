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
    cube: Cube
    """With NaN for what is saturated or dead."""

    def sample(self) -> tuple[Floats, Mask]:
        """Evenly spread lines as (lines, samples, bands), and the bands that are good and hold data in them."""
        lines, bands, samples = self.cube.shape
        count = int(np.clip(_MAX_SAMPLED_VALUES // (bands * samples), 1, lines))
        numbers = ((np.arange(count) + 0.5) * lines / count).astype(int)
        values = np.concatenate([self._values(self.cube[number][None], slice(None)) for number in numbers], dtype=float)
        good = self.cube.usable_bands
        filled = (np.isfinite(values) & (values != 0)).any(axis=(0, 1))
        if not (good & filled).any():  # the data may lie between the lines that were looked at
            return values, good
        if (good & ~filled).any():
            log.warning(
                "Bands %.200s hold no data, and are left out.", format_ranges(np.flatnonzero(good & ~filled) + 1)
            )
        return values, good & filled

    def read(self, needed: Mask, advance: Callable[[int], None]) -> tuple[Floats32, Mask]:
        """The needed bands of every pixel as (pixels, bands), and as (lines, samples) which pixels are sound."""
        lines, _, samples = self.cube.shape
        values = np.empty((lines, samples, needed.sum()), np.float32)
        sound = np.empty((lines, samples), dtype=bool)
        for start, stored in self.cube.chunks():
            part = slice(start, start + len(stored))
            values[part] = self._values(stored, needed)
            sound[part] = np.isfinite(values[part]).all(axis=2)
            advance(len(stored))
        if not sound.any():
            raise InputError(
                f"{self.cube.path}: every pixel is empty, saturated or without data in some band that the layers "
                "need. Check the file with `edgehsi info`, or choose other windows."
            )
        return values.reshape(lines * samples, -1), sound

    def _values(self, stored: Array, bands: Mask | slice) -> Array:
        has_data = stored[:, bands].any(axis=1, keepdims=True)
        return np.where(has_data, stored[:, bands], np.float32(np.nan)).transpose(0, 2, 1)
