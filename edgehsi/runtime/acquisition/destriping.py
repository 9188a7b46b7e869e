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
from edgehsi.runtime.acquisition.camera import health_of

_REACH = 4  # how many neighbours on each side vote on an element's gain
_MIN_SAMPLES = 2 * _REACH + 1
_STEP = np.float32(5e-5)  # for each neighbour's vote, so that a stripe of 5 % takes some hundreds of lines
_DECAY = np.float32(1 - 2e-4)  # the share of a correction that is kept each time, so that gains drift back to 1
_MAX_CORRECTION = np.float32(0.2)
_MAX_DIFFERENCE = np.float32(0.2)  # neighbours that differ by a larger share see another object, or are dead
_MIN_CHANGE = 0.25  # of a line's roughness, for it to be learned from
_MAX_PROFILE_BANDS = 32
_TYPES = ("uint8", "int16", "uint16", "float32", "float64")

# The entries of the kernel's `limits`.
_IS_WHOLE = 0  # 1 if counts are integers
_SATURATION = 1
_HIGHEST = 2  # the highest value below the saturation
_CEILINGS = 3  # from here, three counts at which the detector is likely to clip, padded with NaN
_LIMITS_SIZE = 6


class DestripedSource:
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
        self.camera_health = health_of(source)
        self._get_references = references or (lambda: own)
        self._kernel = _compiled(info.dtype)
        self._followed: References | None = None
        self._is_shut = False
        self._dark, self._scale, self.gains = np.ones((3, info.bands.count, info.samples), np.float32)
        """Each is (bands, samples). `gains` holds the learned corrections. `_destripe` describes all these arrays."""
        self._limits = np.zeros(_LIMITS_SIZE)
        self._profiles = np.zeros((2, info.samples), np.float32)
        self._row = np.full(info.samples + 2 * _REACH, np.nan, np.float32)
        if isinstance(source, HasExposure):
            self.set_exposure = source.set_exposure  # gains are ratios, which hold at any exposure

    @property
    def info(self) -> SourceInfo:
        return self._source.info

    def start(self) -> None:
        self._follow_references()
        self._source.start()

    def read(self, out: Array, timeout_s: float) -> Arrival | Gap | None:
        event = self._source.read(out, timeout_s)
        if isinstance(event, Arrival) and not self._is_shut and self._follow_references():
            self._kernel(out, self._dark, self._scale, self.gains, self._limits, self._profiles, self._row)
        return event

    def set_shutter(self, closed: bool) -> bool:
        """Move the source's shutter, if it has one. Lines pass unchanged while it is closed."""
        has_moved = isinstance(self._source, HasShutter) and self._source.set_shutter(closed)
        self._is_shut = closed and has_moved
        return has_moved

    def close(self) -> None:
        self._source.close()

    def _follow_references(self) -> bool:
        """Take over the references in use, and return whether lines are to be corrected.

        New references already hold the drift so far, so learning begins anew with them.
        """
        references = self._get_references()
        if references is not None and references is not self._followed:
            calibration = references.calibration()
            self._dark[...] = calibration.dark
            self._scale[...] = calibration.gain
            self.gains[...] = 1

            dtype = self.info.dtype
            saturation = calibration.saturation_for(dtype)
            is_whole = dtype.kind in "ui"
            ceilings = calibration.likely_ceilings
            self._limits[:] = np.nan
            self._limits[_IS_WHOLE] = is_whole
            self._limits[_SATURATION] = saturation
            self._limits[_HIGHEST] = saturation - 1 if is_whole else saturation * (1 - 1e-6)
            self._limits[_CEILINGS : _CEILINGS + len(ceilings)] = ceilings
            self._followed = references
        return references is not None


@cache
def _compiled(dtype: np.dtype[Any]) -> Any:
    """Return `_destripe` as machine code, for lines of this type."""
    line = numba.from_dtype(dtype)[:, ::1]
    plane = numba.float32[:, ::1]
    limits = numba.float64[::1]
    row = numba.float32[::1]
    return compile_function(_destripe, (line, plane, plane, plane, limits, plane, row))


def _destripe(line: Array, dark: Array, scale: Array, gains: Array, limits: Array, profiles: Array, row: Array) -> None:
    """Correct a line in place by `gains`, and then learn from it.

    The first four arrays are (bands, samples), and reflectance is (line - dark) * gains * scale. Within a band, each
    near neighbour that is slightly brighter than an element votes to raise its gain, and each that is slightly darker
    votes to lower it. Clipped counts are left as they are, and no other count is made to look clipped.

    `profiles` is (2, samples): reflectance summed over some bands, of this line and of the last that was learned from.
    `row` is scratch space for one band's reflectance, with `_REACH` NaNs at each end.
    """
    bands, samples = line.shape
    is_whole = limits[_IS_WHOLE] != 0
    saturation = np.float32(limits[_SATURATION])
    highest = np.float32(limits[_HIGHEST])
    ceiling_1 = np.float32(limits[_CEILINGS])
    ceiling_2 = np.float32(limits[_CEILINGS + 1])
    ceiling_3 = np.float32(limits[_CEILINGS + 2])
    zero = np.float32(0)
    one = np.float32(1)

    # On a belt that stands still, the objects would be learned as stripes. So a line is learned from only if it
    # differs from the last such line by a fair part of its own roughness.
    profile = profiles[0]
    last_profile = profiles[1]
    profile[:] = 0
    for band in range(0, bands, 1 + bands // _MAX_PROFILE_BANDS):
        for at in range(samples):
            value = (np.float32(line[band, at]) - dark[band, at]) * scale[band, at] * gains[band, at]
            profile[at] += value if abs(value) < np.inf else zero
    change = 0.0
    roughness = 0.0
    for at in range(1, samples):
        change += abs(profile[at] - last_profile[at])
        roughness += abs(profile[at] - profile[at - 1])
    should_learn = change > _MIN_CHANGE * roughness
    if should_learn:
        for at in range(samples):
            last_profile[at] = profile[at]

    reflectance = row[_REACH:]
    for band in range(bands):
        counts = line[band]
        band_dark = dark[band]
        band_scale = scale[band]
        gain = gains[band]

        for at in range(samples):
            count = np.float32(counts[at])
            signal = (count - band_dark[at]) * gain[at]
            is_clipped = (count >= saturation) | (count == ceiling_1) | (count == ceiling_2) | (count == ceiling_3)
            is_valid = (signal > 0) & (band_scale[at] > 0) & ~is_clipped
            reflectance[at] = signal * band_scale[at] if is_valid else np.float32(np.nan)
            corrected = np.rint(band_dark[at] + signal) if is_whole else band_dark[at] + signal
            hits_ceiling = (corrected == ceiling_1) | (corrected == ceiling_2) | (corrected == ceiling_3)
            corrected = corrected - one if hits_ceiling else min(corrected, highest)
            counts[at] = corrected if is_valid else count

        if should_learn:
            for at in range(samples):
                own = reflectance[at]
                votes = zero
                tolerance = _MAX_DIFFERENCE * own
                for other in range(2 * _REACH + 1):
                    difference = row[at + other] - own  # NaN casts no vote
                    vote_up = one if (difference > 0) & (difference < tolerance) else zero
                    vote_down = one if (difference < 0) & (difference > -tolerance) else zero
                    votes += vote_up - vote_down
                correction = (gain[at] - one) * _DECAY + _STEP * votes
                gain[at] = one + min(max(correction, -_MAX_CORRECTION), _MAX_CORRECTION)
