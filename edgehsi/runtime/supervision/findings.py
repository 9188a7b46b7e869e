"""From what each look at the belt finds to alarms that do not flicker."""

import logging
import traceback
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from edgehsi.core.alarms import Alarm, AlarmKind, Severity
from edgehsi.core.arrays import Floats, Mask

log = logging.getLogger(__name__)

Findings = dict[AlarmKind, str | None]
"""For each kind that could be judged: the text of its alarm, or None if all is well."""

_LOOKS = 3  # in a row, to raise an alarm or to clear it
_LOOKS_OF = {
    # These are judged only when enough material has passed, which can take several seconds for each look.
    AlarmKind.PIXELS_SATURATED: 2,
    AlarmKind.PIXELS_REJECTED: 2,
    AlarmKind.MATERIAL_CHANGED: 2,
    AlarmKind.WAVELENGTH_SHIFT: 2,
    AlarmKind.BELT_NOT_SEEN: 5,
}
_MAX_UNJUDGED = 60  # an alarm that cannot be judged for this many looks is dropped

# Material is judged once this much of it has been seen, so that no single object decides.
_MIN_PIXELS = 16
_MIN_LINES = 6


@dataclass
class Pool:
    """Sums over the material's pixels in several scenes."""

    lines: int = 0
    pixels: int = 0
    total: Floats | float = 0.0

    def add(self, is_counted: Mask, total: Floats | float) -> Floats | None:
        """Add some pixels and their sum. Once there are enough, return their mean and start again."""
        self.lines += int(is_counted.any(axis=1).sum())
        self.pixels += int(is_counted.sum())
        self.total = self.total + total
        if self.lines < _MIN_LINES or self.pixels < _MIN_PIXELS:
            return None
        mean = np.asarray(self.total / self.pixels)
        self.lines = 0
        self.pixels = 0
        self.total = 0.0
        return mean


@dataclass
class _State:
    alarm: Alarm | None = None
    contrary: int = 0
    """How many looks in a row have spoken against the present state."""
    unjudged: int = 0


class Debouncer:
    """Raises an alarm when several looks in a row find its fault, and clears it when as many do not.

    One look is enough for blindness, in both directions, because the sorter acts on it.
    """

    def __init__(self) -> None:
        self._states: dict[AlarmKind, _State] = {}

    @property
    def alarms(self) -> list[Alarm]:
        """Those that stand."""
        return [state.alarm for state in self._states.values() if state.alarm]

    def add(self, findings: Mapping[AlarmKind, str | None]) -> None:
        """Take the findings of one look."""
        for kind in [kind for kind in self._states if kind not in findings]:
            self._states[kind].unjudged += 1
            if self._states[kind].unjudged >= _MAX_UNJUDGED:
                del self._states[kind]

        for kind, text in findings.items():
            state = self._states.setdefault(kind, _State())
            state.unjudged = 0
            state.contrary = state.contrary + 1 if bool(text) != bool(state.alarm) else 0
            looks = 1 if kind.severity is Severity.BLIND else _LOOKS_OF.get(kind, _LOOKS)
            if not state.contrary or state.contrary >= looks:
                state.alarm = Alarm(kind, text) if text else None
                state.contrary = 0


def failure_alarm(error: Exception, subject: str = "") -> Alarm:
    """Return the alarm for a fault in supervision itself, and log the traceback. Call it while handling `error`."""
    log.debug("Supervision raised:\n%s", traceback.format_exc())
    text = f"Supervision failed with {type(error).__name__}: {error}. Run with --debug, and report it."
    return Alarm(AlarmKind.SUPERVISION_FAILED, text, subject)
