"""Alarms: their codes and severities, and one that clears itself. docs/supervision.md explains each code."""

from collections.abc import Callable, Iterable
from enum import Enum, IntEnum
from typing import Self

from edgehsi.core.line import clock_ns

QUIET_S = 60
"""An alarm clears after this many seconds without a new fault."""


class Severity(IntEnum):
    """How bad an alarm is. The numbers are those of the Modbus map."""

    WARNING = 1  # it needs attention, but the results hold
    FAULT = 2  # results may be wrong or lost
    BLIND = 3  # the station sees nothing

    def __str__(self) -> str:
        return self.name.lower()


class AlarmKind(Enum):
    """Every alarm that a station can raise, as its bit in the Modbus map and its severity. Neither ever changes."""

    SOURCE_AWAY = 0, Severity.BLIND
    SOURCE_HANGS = 1, Severity.BLIND
    NO_LIGHT = 2, Severity.BLIND
    PIXELS_UNREADABLE = 3, Severity.BLIND
    LINES_LOST = 4, Severity.FAULT
    LIGHT_LEVEL = 5, Severity.FAULT
    LIGHT_COLOUR = 6, Severity.FAULT
    DARK_DRIFT = 7, Severity.FAULT
    COLUMNS_CHANGED = 8, Severity.FAULT
    BELT_NOT_SEEN = 9, Severity.FAULT
    PIXELS_SATURATED = 10, Severity.FAULT
    PIXELS_INVALID = 11, Severity.FAULT
    PIXELS_REJECTED = 12, Severity.FAULT
    MATERIAL_CHANGED = 13, Severity.FAULT
    EXPOSURE_CHANGED = 14, Severity.FAULT
    WRONG_UNITS = 15, Severity.FAULT
    WHITE_OLD = 16, Severity.WARNING
    DARK_OLD = 17, Severity.WARNING
    WHITE_STRIP = 18, Severity.WARNING
    DARK_NOT_RENEWED = 19, Severity.WARNING
    EJECTION_PAUSED = 20, Severity.FAULT
    PULSES_LATE = 21, Severity.FAULT
    VALVE_DUTY = 22, Severity.FAULT
    TARGETS_MISSED = 23, Severity.WARNING
    OUTPUT_AWAY = 24, Severity.FAULT
    OUTPUT_FAULT = 25, Severity.FAULT
    WRITING_FAILED = 26, Severity.FAULT
    SINK_FAILED = 27, Severity.FAULT
    SINK_ALARM = 28, Severity.FAULT
    SUPERVISION_FAILED = 29, Severity.FAULT
    OBJECTS_UNSEEN = 30, Severity.WARNING
    WAVELENGTH_SHIFT = 31, Severity.FAULT
    FRAMES_INCOMPLETE = 32, Severity.BLIND
    TRIGGER_LEFT_ON = 33, Severity.BLIND
    TRIGGERS_MISSED = 34, Severity.FAULT
    MATERIAL_UNFAMILIAR = 35, Severity.WARNING

    def __init__(self, bit: int, severity: Severity) -> None:
        self.bit = bit
        self.severity = severity
        self.code = self.name.lower().replace("_", "-")


class Alarm(str):
    """An alarm's text, which gives the cause and then the cure, together with its kind.

    It is a `str` because plug-ins give their alarms as plain text. `subject` tells apart the alarms of one kind, such
    as those of two outputs. An alarm with the same kind and subject is the same one, even if its figures have changed.
    """

    kind: AlarmKind
    subject: str

    def __new__(cls, kind: AlarmKind, text: str, subject: object = "") -> Self:
        """Make an alarm of this kind."""
        alarm = super().__new__(cls, text)
        alarm.kind = kind
        alarm.subject = str(subject)
        return alarm


def as_alarm(text: str, otherwise: AlarmKind) -> Alarm:
    """Return the text as it is if it is an `Alarm`, and give any other the kind `otherwise`."""
    return text if isinstance(text, Alarm) else Alarm(otherwise, text, subject=text)


def kinds_of(codes: Iterable[str]) -> list[AlarmKind]:
    """Return the kinds that the `alarm_codes` of a status stand for."""
    return [AlarmKind[code.upper().replace("-", "_")] for code in codes]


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
