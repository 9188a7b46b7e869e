"""What a driver of valves provides. Drivers are found in the entry-point group `edgehsi.ejectors`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from edgehsi.core.line import clock_ns

EJECTORS = "edgehsi.ejectors"
_STALLED_NS = 500_000_000


class Pulse(NamedTuple):
    """When a valve is energised, on `clock_ns`. Those of one lane come in order, and may touch but never overlap."""

    lane: int
    on_ns: int
    off_ns: int


@dataclass(slots=True)
class Vitals:
    """Written by the engine's thread, and read by drivers' threads."""

    alive_ns: int = field(default_factory=clock_ns)
    blind: bool = False
    paused: bool = False
    objects: int = 0
    ejected: int = 0
    pulses: int = 0
    late: int = 0
    blind_lines: int = 0

    @property
    def is_alive(self) -> bool:
        """A driver's heartbeat must end with the engine's, though its own thread lives on."""
        return clock_ns() - self.alive_ns < _STALLED_NS


class Ejector(Protocol):
    """An open connection to valves. Only `start` and `close` may wait."""

    def start(self, lanes: int, vitals: Vitals) -> None:
        """Before acquisition. Refuses, with an InputError, more lanes than it has."""

    def fire(self, pulses: Sequence[Pulse]) -> None: ...

    def shut(self) -> None:
        """Close every valve now, and forget the pulses to come."""

    def trouble(self) -> str | None:
        """Why pulses are not reaching the valves, while that lasts."""

    def facts(self) -> Mapping[str, Any]:
        """Its `url`, and counters of its own."""

    def close(self) -> None:
        """Shut, and release everything. Safe to call twice, and after any error."""
