"""The monotonic clock, and Unix time that keeps in step with it."""

import time

clock_ns = time.perf_counter_ns
"""The monotonic clock, in nanoseconds, for every age and deadline. It is fine-grained on Windows too."""

_TICK_NS = 16_000_000  # before Python 3.13, the wall clock of Windows stands still for this long at a time
_RESET_NS = 1_000_000_000
_SLEW_DIVISOR = 20


class UnixClock:
    """Turns moments of `clock_ns` into Unix time, so that a later moment gets a later time.

    A coarse wall clock only ever lags, so the greatest difference between the two clocks is the true one. If the wall
    clock falls behind for good, times run 5 % slow until they have met it. Only a clock that is set back by over a
    second is followed at once.
    """

    def __init__(self) -> None:
        self._offset_ns = time.time_ns() - clock_ns()
        self._latest_ns = 0

    def __call__(self, moment_ns: int) -> int:
        """Return the Unix time of a moment, in nanoseconds."""
        offset_ns = time.time_ns() - clock_ns()
        if self._offset_ns - offset_ns > _TICK_NS:  # this thread may have been held up between the two clocks
            offset_ns = max(offset_ns, time.time_ns() - clock_ns())
        behind_ns = self._offset_ns - offset_ns
        if behind_ns < 0 or behind_ns > _RESET_NS:
            self._offset_ns = offset_ns
        elif behind_ns > _TICK_NS and moment_ns > self._latest_ns:
            self._offset_ns -= min(behind_ns - _TICK_NS, (moment_ns - self._latest_ns) // _SLEW_DIVISOR)
        self._latest_ns = max(moment_ns, self._latest_ns)
        return moment_ns + self._offset_ns


unix_ns = UnixClock()
"""The one that all stamps of this process share."""
