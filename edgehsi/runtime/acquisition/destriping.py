"""A running estimate of the stripes that a detector's drift draws after its references were taken."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.errors import InputError
from edgehsi.core.jit import compile_function
from edgehsi.core.line import Gap
from edgehsi.core.source import Arrival, HasExposure, HasShutter, Source, SourceInfo
from edgehsi.engine.references import References

_REACH = 4
_MIN_SAMPLES = 2 * _REACH + 1
_STEP = np.float32(5e-5)  # for each neighbour's vote, so that a stripe of 5 % takes some hundreds of lines
_KEPT = np.float32(1 - 2e-4)
_MAX_ERROR = np.float32(0.2)
"""Neighbours that differ by more see another object, or are dead."""
_MIN_CHANGE = 0.25
_TYPES = ("uint8", "int16", "uint16", "float32", "float64")


class Destriped:
    """A source whose counts above dark are multiplied, for each element, by a gain that it keeps learning.

    Stripes are judged in reflectance, since the pattern that the references remove must stay in the counts.
    `references` gives those in use, and is asked before each line. While it gives None, as it should while new ones
    are taken, lines pass unchanged. Without it, the source's own references are used.
    """

    def __init__(self, source: Source, references: Callable[[], References | None] | None = None) -> None:
        info = source.info
        if info.samples < _MIN_SAMPLES or info.dtype.name not in _TYPES:
            raise InputError(
                f"{info.name}: destriping compares {_MIN_SAMPLES} neighbouring samples of up to 16-bit counts, or of "
                f"floats, but it has {info.samples} of {info.dtype}. Leave out --destripe."
            )
        own = References(info.bands, info.samples, info.dark, info.white, info.saturation)
        self._source = source
        self._current = references or (lambda: own)
        self._kernel = _compiled(info.dtype)
        self._used: References | None = None
        self._is_shut = False
        self._dark, self._scale, self.gains = np.ones((3, info.bands.count, info.samples), np.float32)
        self._limits = np.zeros(6)
        self._profiles = np.zeros((2, info.samples), np.float32)
        self._row = np.full(info.samples + 2 * _REACH, np.nan, np.float32)
        if isinstance(source, HasExposure):
            self.set_exposure = source.set_exposure  # gains are ratios, which hold at any exposure

    @property
    def info(self) -> SourceInfo:
        return self._source.info

    def start(self) -> None:
        self._follow()
        self._source.start()

    def read(self, out: Array, timeout_s: float) -> Arrival | Gap | None:
        event = self._source.read(out, timeout_s)
        if isinstance(event, Arrival) and not self._is_shut and self._follow():
            self._kernel(out, self._dark, self._scale, self.gains, self._limits, self._profiles, self._row)
        return event

    def set_shutter(self, closed: bool) -> bool:
        has_moved = isinstance(self._source, HasShutter) and self._source.set_shutter(closed)
        self._is_shut = closed and has_moved
        return has_moved

    def close(self) -> None:
        self._source.close()

    def _follow(self) -> bool:
        """Whether lines are to be corrected. New references hold the drift so far, so learning begins anew."""
        references = self._current()
        if references is not None and references is not self._used:
            calibration = references.calibration()
            dtype = self.info.dtype
            self._dark[...], self._scale[...], self.gains[...] = calibration.dark, calibration.gain, 1
            saturation = calibration.saturation_for(dtype)
            is_whole = dtype.kind in "ui"
            self._limits[:] = np.nan
            self._limits[:3] = is_whole, saturation, saturation - 1 if is_whole else saturation * (1 - 1e-6)
            self._limits[3 : 3 + len(calibration.likely_ceilings)] = calibration.likely_ceilings
            self._used = references
        return references is not None


@cache
def _compiled(dtype: np.dtype[Any]) -> Any:
    plane = numba.float32[:, ::1]
    row = numba.float32[::1]
    return compile_function(
        _destripe, (numba.from_dtype(dtype)[:, ::1], plane, plane, plane, numba.float64[::1], plane, row)
    )


def _destripe(line: Array, dark: Array, scale: Array, gains: Array, limits: Array, profiles: Array, row: Array) -> None:
    """`limits`: whether counts are whole, the saturation, the highest value below it, and three likely ceilings."""
    bands, samples = line.shape
    is_whole = limits[0] != 0
    saturation = np.float32(limits[1])
    highest = np.float32(limits[2])
    first = np.float32(limits[3])
    second = np.float32(limits[4])
    third = np.float32(limits[5])
    zero = np.float32(0)
    one = np.float32(1)

    # On a belt that stands still, the objects would be learned as stripes. So a line teaches only if it differs from
    # the last that did by a fair part of its own roughness.
    profile = profiles[0]
    last = profiles[1]
    profile[:] = 0
    for band in range(0, bands, 1 + bands // 32):
        for at in range(samples):
            value = (np.float32(line[band, at]) - dark[band, at]) * scale[band, at] * gains[band, at]
            profile[at] += value if abs(value) < np.inf else zero
    change = roughness = 0.0
    for at in range(1, samples):
        change += abs(profile[at] - last[at])
        roughness += abs(profile[at] - profile[at - 1])
    teaches = change > _MIN_CHANGE * roughness
    if teaches:
        for at in range(samples):
            last[at] = profile[at]

    middle = row[_REACH:]
    for band in range(bands):
        counts = line[band]
        black = dark[band]
        unit = scale[band]
        gain = gains[band]
        for at in range(samples):
            count = np.float32(counts[at])
            signal = (count - black[at]) * gain[at]
            is_clipped = (count >= saturation) | (count == first) | (count == second) | (count == third)
            is_sound = (signal > 0) & (unit[at] > 0) & ~is_clipped
            middle[at] = signal * unit[at] if is_sound else np.float32(np.nan)
            new = np.rint(black[at] + signal) if is_whole else black[at] + signal
            new = new - one if (new == first) | (new == second) | (new == third) else min(new, highest)
            counts[at] = new if is_sound else count
        if teaches:
            for at in range(samples):
                own = middle[at]
                votes = zero
                near = _MAX_ERROR * own
                for other in range(2 * _REACH + 1):
                    step = row[at + other] - own  # NaN casts no vote
                    votes += (one if (step > 0) & (step < near) else zero) - (
                        one if (step < 0) & (step > -near) else zero
                    )
                error = (gain[at] - one) * _KEPT + _STEP * votes
                gain[at] = one + min(max(error, -_MAX_ERROR), _MAX_ERROR)
