"""The true times of lines that have waited where no clock saw them, such as in a socket.

A source without stamps of its own dates a line when it is read. After a stall that is too late, and a sorter would
blow at the bare belt for flakes that have long passed. So a line that comes later than its number calls for is dated
by that number, until the backlog has been read. The age limit then sheds those that are stale.

A sender may also just have paused. Its lines then never catch up, and after a short while they are trusted again.
"""

from collections import deque
from dataclasses import dataclass

_TOLERANCE_NS = 10_000_000  # with two line periods: by how much a line may be behind, and still be trusted
_PATIENCE_NS = 100_000_000  # for how long lines may fail to catch up, and for how many
_PATIENCE_LINES = 5
_MIN_GAIN_NS = 2_000_000
_MAX_FURTHER_STALLS = 3
_MARK_SPACING_NS = 250_000_000
_KEPT_MARKS = 8


@dataclass(slots=True)
class _Backlog:
    """How the catching up goes: the least lag so far, and the line that had it."""

    lag_ns: float
    number: int
    read_ns: int
    stalls: int = 0


class BacklogClock:
    """Dates the lines of one source, for one thread at a time.

    With `is_steady` they come at a constant rate. Otherwise, as with an encoder, a pause is normal, and a backlog is
    suspected only after a stall of our own.
    """

    def __init__(self, rate_hz: float | None, is_steady: bool) -> None:
        self._is_steady = is_steady
        self._period_ns = 1e9 / rate_hz if rate_hz else 0.0
        self._trusted: tuple[int, int] | None = None
        """The (number, time) of the last line whose time is known."""
        self._marks: deque[tuple[int, int]] = deque(maxlen=_KEPT_MARKS)
        """Some earlier ones since the last pause, from which the period is measured."""
        self._backlog: _Backlog | None = None
        self._last_read_ns = 0
        self._has_just_started = False

    def start(self, number: int, streaming_since_ns: int | None) -> None:
        """Begin anew with line `number`. A source that was sending before it was started says since when."""
        self._trusted = None if streaming_since_ns is None else (number, streaming_since_ns)
        self._has_just_started = True
        self._backlog = None
        self._marks.clear()

    def note_empty(self) -> None:
        """Note that the source had no line for us, so that no backlog is left."""
        self._has_just_started = False
        if self._backlog is not None:
            self._backlog = None
            self._trusted = None

    def date(self, number: int, read_ns: int, was_held_up: bool) -> int:
        """Return when a line was acquired. `read_ns` is what the source says, and `was_held_up` is about ourselves."""
        is_suspect = was_held_up or self._has_just_started or (self._is_steady and self._period_ns > 0)
        wait_ns = read_ns - self._last_read_ns
        self._last_read_ns = read_ns
        self._has_just_started = False
        if wait_ns > _PATIENCE_NS + 4 * self._period_ns:  # a pause says nothing of the period
            self._marks.clear()
        if self._trusted is None:
            return self._trust(number, read_ns)

        trusted_number, trusted_ns = self._trusted
        expected_ns = trusted_ns + round((number - trusted_number) * self._period_ns)
        lag_ns = read_ns - expected_ns
        if self._backlog is None:
            if lag_ns <= _TOLERANCE_NS + 2 * self._period_ns or not is_suspect:
                return self._trust(number, read_ns)
            self._backlog = _Backlog(lag_ns, number, read_ns)
        elif lag_ns <= self._period_ns:
            return self._trust(number, read_ns)
        elif not self._is_catching_up(self._backlog, lag_ns, number, read_ns, wait_ns):
            # The sender has paused, or has slowed down.
            self._period_ns = (read_ns - self._backlog.read_ns) / (number - self._backlog.number)
            self._marks.clear()
            return self._trust(number, read_ns)
        return expected_ns

    def _is_catching_up(self, backlog: _Backlog, lag_ns: float, number: int, read_ns: int, wait_ns: int) -> bool:
        has_stalled_again = wait_ns > _PATIENCE_NS + 2 * self._period_ns and backlog.stalls < _MAX_FURTHER_STALLS
        if has_stalled_again or lag_ns < backlog.lag_ns - _MIN_GAIN_NS:
            self._backlog = _Backlog(lag_ns, number, read_ns, backlog.stalls + has_stalled_again)
            return True
        return read_ns - backlog.read_ns < _PATIENCE_NS or number - backlog.number < _PATIENCE_LINES

    def _trust(self, number: int, read_ns: int) -> int:
        self._trusted = (number, read_ns)
        self._backlog = None
        marks = self._marks
        if not marks or read_ns - marks[-1][1] >= _MARK_SPACING_NS:
            marks.append(self._trusted)
            first_number, first_ns = marks[0]
            if number > first_number:
                self._period_ns = (read_ns - first_ns) / (number - first_number)
        return read_ns
