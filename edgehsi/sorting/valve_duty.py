"""Keeping valves from blowing without end, as they would at a flake that stands under a free-running camera."""

from collections import deque

import numpy as np

from edgehsi.core.alarms import Alarm, AlarmKind
from edgehsi.core.bands import format_ranges
from edgehsi.sorting.belt import EjectSettings

_BREAK_NS = 20_000_000  # a shorter pause between two spans does not end a lane's demand for air
_DUTY_WINDOW_NS = 10_000_000_000
_HELD_FOR_NS = 3_000_000_000  # a lane counts as held shut for this long after it last asked for air in vain
_LONG_AGO_NS = -1 << 62


class ValveDuty:
    """Follows how long each lane has asked for air without a break, and how much it got. For the engine's thread.

    Air for blind stretches is left out, because `blind = "reject"` asks for it.
    """

    def __init__(self, settings: EjectSettings) -> None:
        self._settings = settings
        self._max_blow_ns = settings.max_blow_s * 1e9
        self._asked_since_ns = [_LONG_AGO_NS] * settings.lanes
        self._asked_until_ns = [_LONG_AGO_NS] * settings.lanes
        self._held_ns: dict[int, int] = {}
        """The lanes that are held shut, with the end of the last span that was refused."""
        self.open_ns = [0] * settings.lanes
        """For how long each valve has been open in all. The schedule adds to it."""
        self._history: deque[tuple[int, list[int]]] = deque()

    def allows(self, lane: int, on_ns: int, off_ns: int) -> bool:
        """Take note that a lane asks for air, and tell whether it may have it."""
        if on_ns > self._asked_until_ns[lane] + _BREAK_NS:
            self._asked_since_ns[lane] = on_ns
            self._held_ns.pop(lane, None)
        self.extend(lane, off_ns)
        if on_ns - self._asked_since_ns[lane] < self._max_blow_ns:
            return True
        self._held_ns[lane] = off_ns
        return False

    def extend(self, lane: int, off_ns: int) -> None:
        """Note that a lane's present demand goes on until this time."""
        if off_ns > self._asked_until_ns[lane]:
            self._asked_until_ns[lane] = off_ns

    def alarm(self, now_ns: int) -> Alarm | None:
        """Return an alarm while a lane is held shut, or was open for too much of the last seconds. Call it often."""
        self._history.append((now_ns, self.open_ns.copy()))
        while len(self._history) > 1 and now_ns - self._history[1][0] >= _DUTY_WINDOW_NS:
            self._history.popleft()
        since_ns, before_ns = self._history[0]
        duties = np.subtract(self.open_ns, before_ns) / max(now_ns - since_ns, _DUTY_WINDOW_NS)

        if held := sorted(lane for lane, until_ns in self._held_ns.items() if now_ns - until_ns < _HELD_FOR_NS):
            cause = (
                f"The valves of lanes {format_ranges(held):.80} were asked for air for {self._settings.max_blow_s:g} s "
                "on end, and stay shut until there is a break."
            )
        elif duties.max() > self._settings.max_duty:
            busy = format_ranges(np.flatnonzero(duties > self._settings.max_duty))
            cause = f"The valves of lanes {busy:.80} are open for up to {min(duties.max(), 1):.0%} of the time."
        else:
            return None
        return Alarm(AlarmKind.VALVE_DUTY, f"{cause} Check that the belt runs, and that nothing is stuck in view.")
