"""Turning stored numbers into the values that they stand for: gains, offsets and no-data markers."""

import math

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.arrays import Array, Mask
from edgehsi.core.cube import Cube
from edgehsi.core.fill_values import MIN_HUGE_MARKER, is_fill

_MAX_MEASUREMENT = 1e20


class ScaledCube(Cube):
    """A cube that reads as `stored * gain + offset`, in float32, with NaN for no data and the usual fill values.

    `gain` and `offset` are given as one number or one for each band, and kept as (bands, 1). A band whose gain is 0 is
    marked as bad. Closing this cube closes `stored`.
    """

    def __init__(self, stored: Cube, gain: ArrayLike, offset: ArrayLike, no_data: float | None) -> None:
        super().__init__(stored.path, len(stored), stored.bands, stored.shape[2], np.float32)
        self.stored = stored
        self.no_data = no_data
        self.gain = np.broadcast_to(np.asarray(gain, np.float32), stored.bands.count)[:, None]
        self.offset = np.broadcast_to(np.asarray(offset, np.float32), stored.bands.count)[:, None]
        self.rescales = bool((self.gain != 1).any() or self.offset.any())
        """False if it only turns the no-data value into NaN."""
        self.files = stored.files
        self.georeference = stored.georeference
        self.exposure_us = stored.exposure_us
        self.capture = stored.capture
        self.simulated = stored.simulated
        self.good_bands = stored.good_bands
        self.mark_bad_bands(self.gain[:, 0] != 0)

        # If all bands scale alike, the stored ceiling becomes `saturation`. Otherwise clipped values read as NaN.
        ceiling = ceiling_of(stored)
        self._nan_ceiling = ceiling
        if ceiling is not None and self.gain[0] > 0 and not np.ptp(self.gain) and not np.ptp(self.offset):
            self.saturation = float(np.float32(ceiling) * self.gain[0, 0] + self.offset[0, 0])
            self._nan_ceiling = None

    def read_into(self, start: int, out: Array) -> None:
        stored = self.stored.read(start, start + len(out))
        with np.errstate(over="ignore", invalid="ignore"):
            out[...] = stored
            if self.rescales:
                out *= self.gain
                out += self.offset
        if self.rescales:  # or a fill value would pass for a measurement from here on
            np.copyto(out, np.nan, where=is_fill(stored))
        if self.no_data == 0:
            np.copyto(out, np.nan, where=is_no_data(stored[:, self.usable_bands], 0))
        elif self.no_data is not None:
            np.copyto(out, np.nan, where=is_no_data(stored, self.no_data))
        if self._nan_ceiling is not None:
            # With a gain for each band, no one level tells a clipped value any more.
            np.copyto(out, np.nan, where=stored >= self._nan_ceiling)

    def close(self) -> None:
        super().close()
        self.stored.close()


def scaled(stored: Cube, gain: ArrayLike = 1.0, offset: ArrayLike = 0.0, no_data: float | None = None) -> Cube:
    """Wrap a cube in a `ScaledCube`, or return the cube itself if there is nothing to apply."""
    if no_data is not None and not _can_hold(stored, no_data):
        no_data = None
    if no_data is None and np.all(np.equal(gain, 1)) and not np.any(offset):
        return stored
    return ScaledCube(stored, gain, offset, no_data)


def is_rescaled(cube: Cube) -> bool:
    """Whether a gain or offset is applied to the cube's stored values. A no-data value alone does not count."""
    return isinstance(cube, ScaledCube) and cube.rescales


def ceiling_of(cube: Cube) -> float | None:
    """The highest value that the detector, or else an integer data type, can give. None if neither is known."""
    if cube.saturation is None and cube.dtype.kind in "ui":
        return float(np.iinfo(cube.dtype).max)
    return cube.saturation


def is_no_data(stored: Array, no_data: float) -> Mask:
    """Mark the values that stand for no data, as a mask that broadcasts against `stored`. Bands are axis 1.

    Zero is also a valid reading, so it counts only where a whole spectrum is zero.
    """
    if no_data == 0:
        return np.asarray(~stored.any(axis=1, keepdims=True))
    if stored.dtype.kind == "f" and abs(no_data) > MIN_HUGE_MARKER:
        # Headers round such markers, and resampling blends them into their neighbours, as in the USGS library.
        return np.asarray(stored < -_MAX_MEASUREMENT if no_data < 0 else stored > _MAX_MEASUREMENT)
    marker = stored.dtype.type(no_data) if stored.dtype.kind == "f" else no_data
    return np.asarray(stored == marker)


def _can_hold(cube: Cube, value: float) -> bool:
    """Whether a stored value of this cube could ever equal `value`."""
    if cube.dtype.kind == "f":
        return not math.isnan(value)
    return value.is_integer() and np.iinfo(cube.dtype).min <= value <= np.iinfo(cube.dtype).max
