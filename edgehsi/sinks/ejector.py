"""What a driver of valves provides. Drivers are found in the entry-point group `edgehsi.ejectors`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from edgehsi.core.line import clock_ns

EJECTORS = "edgehsi.ejectors"
_STALLED_NS = 500_000_000


class Pulse(NamedTuple):
    """The time for which one lane's valve is energised, on `clock_ns`.

    The pulses of a lane come in order, and may touch but never overlap.
    """

    lane: int
    on_ns: int
    off_ns: int


@dataclass(slots=True)
class Vitals:
    """The sorter's state and counters, which the engine's thread writes and drivers' threads read."""

    alive_ns: int = field(default_factory=clock_ns)
    """When the engine last showed that it is running, on `clock_ns`."""
    blind: bool = False
    """Whether the belt is passing unseen."""
    paused: bool = False
    """Whether ejection is paused, so that everything passes."""
    objects: int = 0
    """The number of objects that have been decided."""
    ejected: int = 0
    """How many of those got air."""
    pulses: int = 0
    """The number of pulses that have been handed to the ejectors."""
    late: int = 0
    """The number of pulses that were not fired, because they were late."""
    blind_lines: int = 0
    """The number of lines' worth of belt that has passed unseen."""
    missed: int = 0
    """The number of objects that were to be ejected, and got no air."""
    speed_m_s: float = 0.0
    """The belt's speed: as it was last set, or as the encoder shows it."""
    alarm_codes: tuple[str, ...] = ()
    """The codes of the station's alarms, as of its last status."""
    command: Callable[[str, Mapping[str, Any]], object] | None = None
    """Takes "pause", "resume" or "speed" with its keys, as the control socket does. Raises EdgehsiError to refuse."""

    @property
    def is_alive(self) -> bool:
        """Whether the engine has shown life in the last half second.

        A driver's heartbeat must end with the engine's, though its own thread lives on.
        """
        return clock_ns() - self.alive_ns < _STALLED_NS


class Ejector(Protocol):
    """An open connection to valves. Only `start` and `close` may wait.

    A driver may also have a method `cancel()`, which a pause calls from any thread. It closes every valve and forgets
    the pulses to come, like `shut`, but takes later ones. Without it, the pulses that a driver has run their course.
    """

    def start(self, lanes: int, vitals: Vitals) -> None:
        """Get ready, before acquisition begins. Raises InputError if there are fewer valves than `lanes`.

        `vitals` is kept up to date for the whole run, and the driver may keep it to read.
        """

    def fire(self, pulses: Sequence[Pulse]) -> None:
        """Schedule these pulses, each for its own time, and return without waiting."""

    def shut(self) -> None:
        """Close every valve now, and forget the pulses to come."""

    def trouble(self) -> str | None:
        """Return why pulses are not reaching the valves, while that lasts, and otherwise None."""

    def facts(self) -> Mapping[str, Any]:
        """Return the ejector's entry in the status: its `url`, and counters of its own."""

    def close(self) -> None:
        """Shut the valves, and release everything. Safe to call twice, and after any error."""
