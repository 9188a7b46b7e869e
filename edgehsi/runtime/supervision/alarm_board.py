"""The alarms that stand, as the status, the final report and the log give them."""

import logging
from collections import Counter
from collections.abc import Iterable
from typing import Any

from edgehsi.core.alarms import Alarm, AlarmKind, as_alarm

log = logging.getLogger(__name__)


class AlarmBoard:
    """Logs each alarm when it is raised and when it clears, and counts them. For one thread at a time."""

    def __init__(self) -> None:
        self._standing: dict[tuple[AlarmKind, str], Alarm] = {}
        self._raised: Counter[str] = Counter()

    def update(self, texts: Iterable[str]) -> dict[str, Any]:
        """Take all the alarms of this moment, and return them as entries of a status, the worst first."""
        alarms = [as_alarm(text, AlarmKind.SINK_ALARM) for text in texts]
        alarms.sort(key=lambda alarm: -alarm.kind.severity)
        standing = {(alarm.kind, alarm.subject): alarm for alarm in alarms}

        for key, alarm in standing.items():
            if key not in self._standing:
                self._raised[alarm.kind.code] += 1
                log.warning("%s [%s]", alarm, alarm.kind.code, extra=_log_fields(alarm.kind))
        for kind, _ in self._standing.keys() - standing.keys():
            log.info("The alarm %s has cleared.", kind.code, extra=_log_fields(kind))
        self._standing = standing

        return {
            "alarms": [str(alarm) for alarm in standing.values()],
            "alarm_codes": [kind.code for kind, _ in standing],
            "alarm_severities": [str(kind.severity) for kind, _ in standing],
            "alarms_raised": dict(self._raised),
        }


def _log_fields(kind: AlarmKind) -> dict[str, Any]:
    """Return what `--log-json` adds to the entry."""
    return {"fields": {"code": kind.code, "severity": str(kind.severity)}}
