"""The alarms that need no look at the picture: lost lines, and references that have grown old."""

import time
from collections import deque
from collections.abc import Callable

from edgehsi.core.alarms import Alarm, AlarmKind
from edgehsi.core.line import Gap, Loss, clock_ns
from edgehsi.runtime.station import SupervisionSettings
from edgehsi.sinks.base import Setup, Sink

_WINDOW_NS = 10_000_000_000
_START_NS = 1_000_000_000  # a sender's backlog from before the start is shed in this time
_MIN_LOST_LINES = 5
_HOUR_NS = 3_600_000_000_000
_CURES = {
    Loss.MISSING: "Check the cable, the network and the camera's rate.",
    Loss.CORRUPT: "Check the cable, the network and the packet size.",
    Loss.LATE: "Lower the line rate or use a lighter model, and keep other programs off this machine.",
}


class RunWatch(Sink):
    """The sink that raises those alarms, for a live source. `position` gives the number of the run's next line."""

    def __init__(
        self, settings: SupervisionSettings, position: Callable[[], int], clock: Callable[[], int] = clock_ns
    ) -> None:
        self._settings = settings
        self._position = position
        self._clock = clock
        self._taken_ns: dict[str, int | None] = {}
        self._lost = 0
        self._cause = Loss.MISSING
        self._started_ns: int | None = None
        self._history: deque[tuple[int, int, int]] = deque()
        """(time, position, lost lines) at each status of the last seconds."""

    def begin(self, setup: Setup) -> None:
        self._taken_ns = {"white": setup.references.taken_ns, "dark": setup.references.dark_taken_ns}

    def gap(self, first_line: int, gap: Gap) -> None:
        is_at_start = self._started_ns is None or self._clock() - self._started_ns < _START_NS
        if gap.cause is not Loss.DISCONNECTED and not is_at_start:  # an absent source has an alarm of its own
            self._lost += gap.count
            self._cause = gap.cause

    def alarms(self) -> list[str]:
        alarms = [self._lost_lines(), self._age("white", AlarmKind.WHITE_OLD, self._settings.white_age_h)]
        if self._taken_ns.get("dark") != self._taken_ns.get("white") or not alarms[-1]:
            alarms.append(self._age("dark", AlarmKind.DARK_OLD, self._settings.dark_age_h))
        return [alarm for alarm in alarms if alarm]

    def _lost_lines(self) -> Alarm | None:
        now_ns = self._clock()
        self._started_ns = now_ns if self._started_ns is None else self._started_ns
        history = self._history
        history.append((now_ns, self._position(), self._lost))
        while len(history) > 1 and now_ns - history[1][0] >= _WINDOW_NS:
            history.popleft()

        since_ns, first_line, lost_before = history[0]
        lost = self._lost - lost_before
        share = lost / max(self._position() - first_line, lost, 1)
        # A run that is younger than the window is judged as if it had lost nothing before.
        if lost < _MIN_LOST_LINES or share * min((now_ns - since_ns) / _WINDOW_NS, 1) <= self._settings.lost_lines:
            return None
        cure = _CURES.get(self._cause, _CURES[Loss.LATE])
        text = f"{share:.0%} of the lines of the last seconds were lost, the latest as {self._cause}. {cure}"
        return Alarm(AlarmKind.LINES_LOST, text)

    def _age(self, name: str, kind: AlarmKind, limit_h: float) -> Alarm | None:
        taken_ns = self._taken_ns.get(name)
        age_h = (time.time_ns() - taken_ns) / _HOUR_NS if taken_ns else 0
        if age_h <= limit_h:
            return None
        return Alarm(kind, f"The {name} reference is {age_h:.3g} hours old. Take new references.")
