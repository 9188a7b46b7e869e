"""The lines that wait between a live source and the engine."""

import threading
from collections import Counter, deque
from dataclasses import dataclass

from edgehsi.core.arrays import Array, aligned_empty
from edgehsi.core.line import Gap, Line, Loss, clock_ns
from edgehsi.core.source import SourceInfo
from edgehsi.runtime.acquisition.age_limit import AgeLimit

_MAX_BYTES = 96 << 20
_MAX_SLOTS = 4096
_MIN_SLOTS = 4

Delivery = tuple[list[Gap], list[Line]]
"""Lines that were lost, and then the consecutive lines that follow them, if any."""


@dataclass(slots=True)
class _Waiting:
    """A line in the queue, with the number of lines that were lost just before it, by cause."""

    lost_before: Counter[Loss] | None
    line: Line


class Ring:
    """A queue of lines in a fixed number of buffers, which one thread fills and another empties.

    The filling thread never waits: if no buffer is free, the oldest line gives way. A line older than `max_age_ns` is
    dropped too. Every lost line is counted, and comes out as part of a gap at its place in the order.

    Each buffer, or slot, of (bands, samples) goes round like this:

        free --claim--> being filled --put--> waiting --take--> lent to the engine --next take--> free
    """

    def __init__(self, source: SourceInfo, max_age_ns: int, slots: int | None = None) -> None:
        shape = (source.bands.count, source.samples)
        fitting = _MAX_BYTES // (shape[0] * shape[1] * source.dtype.itemsize)
        slots = slots or min(max(fitting, _MIN_SLOTS), _MAX_SLOTS)
        # Used as a stack: a run that keeps up touches only the top few, which stay in cache. The rest take no memory.
        self._free = [aligned_empty(shape, source.dtype) for _ in range(slots)]
        self._age_limit = AgeLimit(max_age_ns)
        self._waiting: deque[_Waiting] = deque()
        self._lost_after_newest: Counter[Loss] | None = None
        """Losses that no waiting line follows yet."""
        self._lent: list[Line] = []
        self._max_lent = slots // 2
        self._closed = False
        self._is_bypassed = False
        self._changed = threading.Condition(threading.Lock())

    @property
    def is_empty(self) -> bool:
        """Whether neither a line nor a loss waits to be taken."""
        return not self._waiting and not self._lost_after_newest

    def claim(self) -> Array:
        """Return a buffer for the source to fill, dropping the oldest line if none is free."""
        with self._changed:
            if not self._free:
                self._drop_oldest(Loss.LATE if self._oldest_is_late() else Loss.OVERFLOW)
            return self._free.pop()

    def give_back(self, slot: Array) -> None:
        """Free a buffer that was claimed, but will not be put."""
        with self._changed:
            self._free.append(slot)

    def put(self, line: Line) -> None:
        """Queue a line whose data is a claimed buffer."""
        with self._changed:
            self._waiting.append(_Waiting(self._lost_after_newest, line))
            self._lost_after_newest = None
            self._changed.notify()

    def lose(self, gap: Gap) -> None:
        """Note lines that the source lost after the last one that was put."""
        with self._changed:
            self._lost_after_newest = (self._lost_after_newest or Counter()) + Counter({gap.cause: gap.count})

    def bypass(self, is_bypassed: bool) -> None:
        """Note whether lines go past the ring. While they do, `take` does not wait, and one that is waiting returns."""
        with self._changed:
            self._is_bypassed = is_bypassed
            if is_bypassed:
                self._changed.notify()

    def close(self) -> None:
        """Note that nothing more will be put. What is waiting can still be taken."""
        with self._changed:
            self._closed = True
            self._changed.notify()

    def take(self, timeout_s: float, max_lines: int = 1) -> Delivery:
        """Wait up to `timeout_s`, and return the gaps, and then the oldest lines that are not late, up to the next gap.

        The lines are valid until the next call. Raises EOFError once the ring is closed and empty.
        """
        with self._changed:
            self._free += [line.data for line in self._lent]
            self._lent = []

            if timeout_s and not (self._waiting or self._closed or self._is_bypassed):
                self._changed.wait(timeout_s)
            late_in_a_row = 0
            while self._waiting and self._oldest_is_late(late_in_a_row):
                self._drop_oldest(Loss.LATE)
                late_in_a_row += 1
            if self._waiting:
                oldest = self._waiting.popleft()
                self._lent = [oldest.line]
                wanted = min(max_lines, self._max_lent)
                while len(self._lent) < wanted and self._oldest_follows_on():
                    self._lent.append(self._waiting.popleft().line)
                return _as_gaps(oldest.lost_before), self._lent

            if self._closed and not self._lost_after_newest:
                raise EOFError
            lost = self._lost_after_newest
            self._lost_after_newest = None
            return _as_gaps(lost), []

    def _oldest_follows_on(self) -> bool:
        return bool(self._waiting) and not self._waiting[0].lost_before and not self._oldest_is_late()

    def _oldest_is_late(self, late_in_a_row: int = 0) -> bool:
        return self._waiting[0].line.stamp.clock_ns < self._age_limit.late_before_ns(clock_ns(), late_in_a_row)

    def _drop_oldest(self, cause: Loss) -> None:
        """Free the oldest waiting line, and pass its loss, with those before it, on to whatever follows it."""
        oldest = self._waiting.popleft()
        self._free.append(oldest.line.data)
        lost = oldest.lost_before or Counter()
        lost[cause] += 1
        if self._waiting:
            lost.update(self._waiting[0].lost_before or {})
            self._waiting[0].lost_before = lost
        else:
            lost.update(self._lost_after_newest or {})
            self._lost_after_newest = lost


def _as_gaps(lost: Counter[Loss] | None) -> list[Gap]:
    return [Gap(count, cause) for cause, count in lost.items()] if lost else []
