"""A valve board's clock, as the replies to its beats show it: both its offset from ours and its rate."""

from collections import deque
from typing import NamedTuple

_KEPT_READINGS = 600  # half a minute of beats
_RECENT_READINGS = 16  # under a second, which tell the offset
_MIN_BASELINE_NS = 100_000_000
_READING_ERROR_NS = 100_000  # what even the quickest replies differ by
_MAX_RATE_ERROR = 0.05  # an RC oscillator stays within this
_RESET_NS = 20_000_000  # a clock that is further than this from where it should be has been reset
_WRAP_NS = 1000 << 32


class _Reading(NamedTuple):
    """Both clocks at one moment. Readings compare by their round trip first, since a quick reply was held up least."""

    round_trip_ns: int
    host_ns: int
    board_ns: int
    """Counted on across the wrap of the board's clock."""


class BoardClock:
    """Turns times on `clock_ns` into the board's.

    A ceramic resonator is up to 0.5 % off, which is several milliseconds between a beat and a pulse.
    """

    def __init__(self) -> None:
        self.rate = 1.0
        """The board's nanoseconds for each of ours."""
        self._readings: deque[_Reading] = deque(maxlen=_KEPT_READINGS)
        self._anchor = _Reading(0, 0, 0)

    def board_ns(self, host_ns: int) -> int:
        """Return what the board's clock reads at this time, without its wrap."""
        return self._anchor.board_ns + round((host_ns - self._anchor.host_ns) * self.rate)

    def add(self, host_ns: int, clock_us: int, round_trip_ns: int) -> None:
        """Take what the board's clock read at `host_ns`, which is known to within half of the round trip."""
        expected_ns = self.board_ns(host_ns)
        error_ns = (clock_us * 1000 - expected_ns + _WRAP_NS // 2) % _WRAP_NS - _WRAP_NS // 2
        drift_ns = (host_ns - self._anchor.host_ns) * _MAX_RATE_ERROR
        if abs(error_ns) > _RESET_NS + round_trip_ns + self._anchor.round_trip_ns + drift_ns:
            self._readings.clear()
        if self._readings and host_ns - self._readings[-1].host_ns > _RECENT_READINGS * _MIN_BASELINE_NS:
            self._readings.clear()  # the board has been away, and may have been reset unnoticed
        self._readings.append(_Reading(round_trip_ns, host_ns, expected_ns + error_ns))

        readings = list(self._readings)
        self._anchor = min(reversed(readings[-_RECENT_READINGS:]), key=lambda each: each.round_trip_ns)
        third = max(len(readings) // 3, 1)
        self._measure_rate(min(readings[:third]), min(readings[-third:]), min(readings).round_trip_ns)

    def _measure_rate(self, early: _Reading, late: _Reading, quickest_ns: int) -> None:
        """Adopt the rate between two readings if it differs from the present one by more than its uncertainty."""
        baseline_ns = late.host_ns - early.host_ns
        if baseline_ns < _MIN_BASELINE_NS:
            return
        rate = (late.board_ns - early.board_ns) / baseline_ns
        error_ns = (early.round_trip_ns + late.round_trip_ns) / 2 - quickest_ns + _READING_ERROR_NS
        if abs(rate - self.rate) > error_ns / baseline_ns and abs(rate - 1) <= _MAX_RATE_ERROR:
            self.rate = rate
