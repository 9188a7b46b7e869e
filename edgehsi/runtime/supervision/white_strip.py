"""Following the lamp by a white strip at the belt's edge.

The strip was in view when the white reference was taken, so its response now over its response then is the change of
the light in each band. It need not be a perfect white, and nothing is learned that a restart could lose.
"""

from collections.abc import Sequence

import numpy as np

from edgehsi.core.arrays import Array, Floats
from edgehsi.engine.references import References

_MIN_RESPONSE = 0.05  # a band with less of the strongest one's light takes its factor from its neighbours
_MIN_LIGHT = 0.25
_MAX_LIGHT = 2.0
_MAX_SPREAD = 0.1  # between the strip's pixels, or something lies on it
_MAX_CLIPPED = 0.01

# Each correction prepares the model anew, and starts a part of any recording. So small ones are put off.
_SMALL_CHANGE = 0.007
_LARGE_CHANGE = 0.03
_SMALL_CHANGE_WAIT_NS = 5_000_000_000


class WhiteStrip:
    """Measures the light on the strip, and tells when the references should follow it."""

    def __init__(self, samples: slice) -> None:
        self._samples = samples
        self._corrected_ns: int | None = None
        self.fault: str | None = None
        """Why the last lines showed nothing of the light, if they did not."""

    def new_light(self, lines: Sequence[Array], references: References, now_ns: int) -> Floats | None:
        """Take the strip's counts, each (bands, samples), and return the light to follow if that is due."""
        light = self._measure(np.array(lines, np.float64), references.as_taken)
        if light is None:
            return None
        followed = references.followed_light
        change = np.percentile(np.abs(light / (1 if followed is None else followed) - 1), 90)
        has_waited = self._corrected_ns is None or now_ns - self._corrected_ns >= _SMALL_CHANGE_WAIT_NS
        if change < (_SMALL_CHANGE if has_waited else _LARGE_CHANGE):
            return None
        self._corrected_ns = now_ns
        return light

    def _measure(self, counts: Floats, taken: References) -> Floats | None:
        """Return the light in each band as a multiple of that of the white, or None after setting `fault`."""
        calibration = taken.calibration()
        gain = calibration.gain[:, self._samples]
        if taken.white is None or not gain.any():
            self.fault = "There is no white reference that shows it"
            return None
        scale = 1 if taken.white_scale is None else taken.white_scale[:, None]
        then = np.divide(1, gain * scale, out=np.zeros_like(gain), where=gain > 0)
        now = np.where(then > 0, np.nan_to_num(counts) - calibration.dark[:, self._samples], 0)

        is_alive = then.any(axis=0)
        levels = now.sum(axis=1)[:, is_alive] / then.sum(axis=0)[is_alive]
        level = float(np.median(levels))
        is_plain = np.abs(levels - level) <= _MAX_SPREAD * level
        if not _MIN_LIGHT <= level <= _MAX_LIGHT:
            self.fault = f"It is {level:.0%} as bright as in the white reference"
        elif np.mean((counts >= (taken.saturation or np.inf)) & (then > 0)) > _MAX_CLIPPED:
            self.fault = "It is saturated"
        elif is_plain.mean() < 0.75:
            self.fault = "Its brightness is uneven"
        else:
            self.fault = None
            return _band_ratios(now[:, :, is_alive], then[:, is_alive], is_plain)
        return None


def _band_ratios(now: Floats, then: Floats, is_plain: Array) -> Floats:
    """Divide (lines, bands, samples) by (bands, samples) over the plain pixels, for each band."""
    total_now = np.einsum("lbs,ls->b", now, is_plain.astype(np.float64))
    total_then = then @ is_plain.sum(axis=0)
    lit = np.flatnonzero(total_then >= _MIN_RESPONSE * total_then.max())
    ratios = np.clip(total_now[lit] / total_then[lit], _MIN_LIGHT / 2, 2 * _MAX_LIGHT)
    return np.asarray(np.interp(np.arange(len(total_then)), lit, ratios))
