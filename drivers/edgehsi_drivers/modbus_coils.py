"""The coils of a Modbus output, and whether a PLC reads them in time."""

import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from edgehsi.plugins import Pulse

COILS_PER_WORD = 16

_JUDGED_OPENINGS = 50
_MAX_UNREAD_OPENINGS = 5


@dataclass(slots=True)
class _Opening:
    """One pulse, or several of which each begins as the last ends."""

    on_ns: int
    off_ns: int
    was_read: bool = False


class Coils:
    """A coil for each lane, which is set while that lane's valve should be open. Safe on any thread."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.word_count = (lanes + COILS_PER_WORD - 1) // COILS_PER_WORD
        self.unread = 0
        """How many openings have come and gone between two reads."""
        self.often_unread = 0
        """How many of those were among more than a tenth of the latest openings."""
        self._openings: list[deque[_Opening]] = [deque() for _ in range(lanes)]
        self._were_read: deque[bool] = deque(maxlen=_JUDGED_OPENINGS)
        self._lock = threading.Lock()

    def add(self, pulses: Sequence[Pulse], now_ns: int) -> None:
        """Queue pulses. Those of one lane come in order."""
        with self._lock:
            for lane, on_ns, off_ns in pulses:
                openings = self._openings[lane]
                self._forget_ended(openings, now_ns)
                if openings and openings[-1].off_ns == on_ns:
                    openings[-1].off_ns = off_ns
                else:
                    openings.append(_Opening(on_ns, off_ns))

    def clear(self) -> None:
        """Reset every coil, and drop the pulses to come."""
        with self._lock:
            self._openings = [deque() for _ in range(self.lanes)]

    def read(self, now_ns: int) -> list[int]:
        """Return the coils as words with a bit for each lane, and note that they were read."""
        words = [0] * self.word_count
        with self._lock:
            for lane, openings in enumerate(self._openings):
                self._forget_ended(openings, now_ns)
                if openings and openings[0].on_ns <= now_ns:
                    openings[0].was_read = True
                    words[lane // COILS_PER_WORD] |= 1 << (lane % COILS_PER_WORD)
        return words

    def excuse_unread(self, now_ns: int) -> None:
        """Start judging anew, when a PLC comes. What it missed while it was away says nothing of its polling."""
        with self._lock:
            for openings in self._openings:
                self._forget_ended(openings, now_ns)
            self._were_read.clear()
            self.often_unread = 0

    def _forget_ended(self, openings: deque[_Opening], now_ns: int) -> None:
        while openings and openings[0].off_ns <= now_ns:
            was_read = openings.popleft().was_read
            self._were_read.append(was_read)
            if not was_read:
                self.unread += 1
                self.often_unread += self._were_read.count(False) > _MAX_UNREAD_OPENINGS
