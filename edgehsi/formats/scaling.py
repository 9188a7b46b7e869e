"""From stored numbers to the values that they stand for."""

import math

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.arrays import Array, Mask
from edgehsi.core.cube import Cube

_PAST_ANY_MEASUREMENT = 1e20


class ScaledCube(Cube):
    """`stored * gain + offset` for each band, as float32, with NaN for no data."""

    def __init__(self, stored: Cube, gain: ArrayLike, offset: ArrayLike, no_data: float | None) -> None:
        super().__init__(stored.path, len(stored), stored.bands, stored.shape[2], np.float32)
        self.stored = stored
        self.no_data = no_data
        self.gain, self.offset = (
            np.broadcast_to(np.asarray(each, np.float32), stored.bands.count)[:, None] for each in (gain, offset)
        )
        self.rescales = bool((self.gain != 1).any() or self.offset.any())
        self.files = stored.files
        self.georeference = stored.georeference
        self.exposure_us = stored.exposure_us
        self.good_bands = stored.good_bands
        if not self.gain.all():
            self.good_bands = (self.gain[:, 0] != 0) & stored.usable_bands
        self._unmarked_ceiling = ceiling = ceiling_of(stored)
        if ceiling is not None and self.gain[0] > 0 and not np.ptp(self.gain) and not np.ptp(self.offset):
            self.saturation = float(np.float32(ceiling) * self.gain[0, 0] + self.offset[0, 0])
            self._unmarked_ceiling = None

    def read_into(self, start: int, out: Array) -> None:
        stored = self.stored.read(start, start + len(out))
        with np.errstate(over="ignore", invalid="ignore"):
            out[...] = stored
            if self.rescales:
                out *= self.gain
                out += self.offset
        if self.no_data is not None:
            np.copyto(out, np.nan, where=is_no_data(stored, self.no_data))
        if self._unmarked_ceiling is not None:
            # With a gain for each band, no one level tells a clipped value any more.
            np.copyto(out, np.nan, where=stored >= self._unmarked_ceiling)

    def close(self) -> None:
        self.stored.close()


def scaled(stored: Cube, gain: ArrayLike = 1.0, offset: ArrayLike = 0.0, no_data: float | None = None) -> Cube:
    """The cube itself if there is nothing to apply."""
    if no_data is not None and not _can_hold(stored, no_data):
        no_data = None
    if no_data is None and np.all(np.equal(gain, 1)) and not np.any(offset):
        return stored
    return ScaledCube(stored, gain, offset, no_data)


def is_rescaled(cube: Cube) -> bool:
    return isinstance(cube, ScaledCube) and cube.rescales


def ceiling_of(cube: Cube) -> float | None:
    """The highest value that the detector, or else the data type, can give."""
    if cube.saturation is None and cube.dtype.kind in "ui":
        return float(np.iinfo(cube.dtype).max)
    return cube.saturation


def is_no_data(stored: Array, no_data: float) -> Mask:
    """Bands are axis 1. Zero is also an honest reading, so it counts only where a whole spectrum is zero."""
    if no_data == 0:
        return np.asarray(~stored.any(axis=1, keepdims=True))
    if stored.dtype.kind == "f" and abs(no_data) > 1e30:
        # Headers round such markers, and resampling blends them into their neighbours, as in the USGS library.
        return np.asarray(stored < -_PAST_ANY_MEASUREMENT if no_data < 0 else stored > _PAST_ANY_MEASUREMENT)
    return np.asarray(stored == (stored.dtype.type(no_data) if stored.dtype.kind == "f" else no_data))


def _can_hold(cube: Cube, value: float) -> bool:
    if cube.dtype.kind == "f":
        return not math.isnan(value)
    return value.is_integer() and np.iinfo(cube.dtype).min <= value <= np.iinfo(cube.dtype).max
