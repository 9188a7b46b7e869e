"""Reading a scene for recognition."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Array, Floats, Floats32, Mask
from edgehsi.core.bands import format_ranges
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError

log = logging.getLogger(__name__)

_MAX_SAMPLED_VALUES = 15_000_000
_VALUE_CHUNK = 1 << 21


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

    def read(self, needed: Mask, advance: Callable[[int], None], keep_values: bool = True) -> tuple[Floats32, Mask]:
        """Read the needed bands of the whole scene into memory. `advance` is called with each number of lines read.

        Returns the values as (pixels, bands), and a (lines, samples) mask of the valid pixels, which are finite in all
        of those bands. Raises InputError if no pixel is valid. Without `keep_values`, the values have no bands.
        """
        lines, _, samples = self.cube.shape
        values = np.empty((lines, samples, needed.sum() if keep_values else 0), np.float32)
        valid = np.empty((lines, samples), dtype=bool)
        for start, stored in self.cube.chunks():
            part = slice(start, start + len(stored))
            chunk = self._values(stored, needed).astype(np.float32, copy=False)
            valid[part] = np.isfinite(chunk).all(axis=2)
            if keep_values:
                values[part] = chunk
            advance(len(stored))
        if not valid.any():
            raise InputError(
                f"{self.cube.path}: every pixel is empty, saturated or without data in some band that the layers "
                "need. Check the file with `edgehsi info`, or choose other windows."
            )
        return values.reshape(lines * samples, values.shape[2]), valid

    def spectra(self, needed: Mask, within: Mask, first_line: int = 0) -> Iterator[Floats32]:
        """Yield the needed bands of some pixels in raster order, as (pixels, bands) for a few lines at a time.

        `within` marks the pixels in the lines from `first_line` on. Stretches without any are not read.
        """
        _, bands, samples = self.cube.shape
        step = max(_VALUE_CHUNK // (bands * samples), 1)
        for start in range(0, len(within), step):
            part = within[start : start + step]
            if part.any():
                stored = self.cube.read(first_line + start, first_line + start + len(part))
                yield self._values(stored, needed)[part].astype(np.float32, copy=False)

    def _values(self, stored: Array, bands: Mask | slice) -> Array:
        """Select bands of (lines, bands, samples), and return (lines, samples, bands) with NaN for empty pixels."""
        has_data = stored[:, bands].any(axis=1, keepdims=True)
        return np.where(has_data, stored[:, bands], np.float32(np.nan)).transpose(0, 2, 1)
