"""Which of the objects that were to be ejected really got air.

An object gets a *ticket* when it is first aimed at, and each of its spans carries that through the schedule. It counts
as ejected when the first of its pulses has begun on an output that was listening, and as missed if none does.
"""

from dataclasses import dataclass, field
from heapq import heappop, heappush

from edgehsi.sinks.ejector import Vitals
from edgehsi.sorting.objects import BeltObject

_MAX_OPEN_TICKETS = 4096  # the ticket of an object that merges into another is never claimed


@dataclass(slots=True, order=True)
class Ticket:
    """What has become of one object's spans. Tickets compare as equal, so that they can stand in sorted tuples."""

    waiting_spans: int = field(default=0, compare=False)
    is_due: bool = field(default=False, compare=False)
    """Whether a pulse for it has been sent, and has not begun yet."""
    has_air: bool = field(default=False, compare=False)
    is_countable: bool = field(default=False, compare=False)
    """Whether its object has ended as a target, and has not been counted yet."""


class AirCount:
    """Counts `ejected` and `missed` in `vitals`. For the engine's thread."""

    def __init__(self, vitals: Vitals) -> None:
        self._vitals = vitals
        self._open: dict[int, Ticket] = {}
        """The tickets of the objects that are still passing the camera, by their serial numbers."""
        self._due: list[tuple[int, Ticket]] = []
        """A heap of the times at which air begins."""

    def ticket_for(self, target: BeltObject) -> Ticket:
        """Return the ticket for the spans of this report. Call `close` after queueing those of an object's last."""
        if target.id:
            return self._open.pop(target.serial, None) or Ticket()
        if len(self._open) >= _MAX_OPEN_TICKETS:
            del self._open[next(iter(self._open))]
        return self._open.setdefault(target.serial, Ticket())

    def close(self, ticket: Ticket) -> None:
        """Note that the ticket gets no more spans."""
        ticket.is_countable = True
        self._count_if_settled(ticket)

    def resolve(self, ticket: Ticket, on_ns: int | None) -> None:
        """Note that one of its spans gets air from `on_ns`, or with None that it gets none."""
        ticket.waiting_spans -= 1
        if on_ns is None:
            self._count_if_settled(ticket)
        elif not (ticket.is_due or ticket.has_air):
            ticket.is_due = True
            heappush(self._due, (on_ns, ticket))

    def is_any_due(self, now_ns: float) -> bool:
        """Whether `advance` has work to do."""
        return bool(self._due) and self._due[0][0] <= now_ns

    def advance(self, now_ns: float, is_delivered: bool) -> None:
        """Count the air that should have begun by now. `is_delivered` says whether an output was there to give it."""
        while self.is_any_due(now_ns):
            _, ticket = heappop(self._due)
            ticket.is_due = False
            ticket.has_air = is_delivered
            self._count_if_settled(ticket)

    def forget(self) -> None:
        """Drop the objects whose air has been called off. Having been let pass, they are not missed either."""
        self._open = {}
        self._due = []

    def _count_if_settled(self, ticket: Ticket) -> None:
        if not ticket.is_countable:
            return
        if ticket.has_air:
            self._vitals.ejected += 1
            ticket.is_countable = False
        elif not (ticket.is_due or ticket.waiting_spans):
            self._vitals.missed += 1
            ticket.is_countable = False
