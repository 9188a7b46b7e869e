"""Alarms that clear themselves."""

from collections.abc import Callable

from edgehsi.core.line import clock_ns

QUIET_S = 60
"""An alarm clears after this many seconds without a new fault."""


class CounterAlarm:
    """Turns a counter of faults into an alarm that clears once the counter stops rising.

    One glitch must not keep a station unhealthy until it is restarted. `clock` gives nanoseconds.
    """

    def __init__(self, clock: Callable[[], int] = clock_ns) -> None:
        self._clock = clock
        self._count = 0
        self._rose_ns = 0

    def __call__(self, count: int) -> bool:
        """Take the counter's present value, and tell whether it was seen to rise in the last `QUIET_S` seconds."""
        if count > self._count:
            self._count = count
            self._rose_ns = self._clock()
        return count > 0 and self._clock() - self._rose_ns < QUIET_S * 1e9
