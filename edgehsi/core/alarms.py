"""Alarms that clear themselves."""

from collections.abc import Callable

from edgehsi.core.line import clock_ns

QUIET_S = 60


class RecentRise:
    """Watches a counter of faults. One glitch must not keep a station unhealthy until it is restarted."""

    def __init__(self, clock: Callable[[], int] = clock_ns) -> None:
        self._clock = clock
        self._count = 0
        self._rose_ns = 0

    def __call__(self, count: int) -> bool:
        """Whether it rose within the last QUIET_S seconds."""
        if count > self._count:
            self._count, self._rose_ns = count, self._clock()
        return count > 0 and self._clock() - self._rose_ns < QUIET_S * 1e9
