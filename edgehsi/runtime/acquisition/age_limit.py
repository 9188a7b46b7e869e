"""Which waiting lines are shed when the engine falls behind.

Every gap has a cost of its own: a message on the bus and, if it is too long to be bridged, the cutting of every open
object. Were each line judged exactly, an overloaded station would spend its time on gaps, and fall behind still more.
"""

# The limit moves on once in so long, or in this share of the greatest age if that is shorter.
_STEP_NS = 1_000_000
_STEP_SHARE = 0.05

# A gap longer than the sorter bridges by default goes on for a share of the greatest age, to put off the next one.
_SHORT_GAP_LINES = 3
_LONG_GAP_SHARE = 0.1
_REPEATED_GAP_SHARE = 0.5  # if the last long gap was less than the greatest age ago


class AgeLimit:
    """Gives the time before which a waiting line is late, in steps that keep gaps few."""

    def __init__(self, max_age_ns: int) -> None:
        self.max_age_ns = max_age_ns
        self._step_ns = min(_STEP_NS, round(max_age_ns * _STEP_SHARE))
        self._next_step_ns = 0
        self._late_before_ns = -max_age_ns
        self._long_gap_ns = -max_age_ns

    def late_before_ns(self, now_ns: int, late_in_a_row: int) -> int:
        """Return the time, which never goes back. `late_in_a_row` lines have been shed since the last that was not."""
        if now_ns >= self._next_step_ns:
            self._next_step_ns = now_ns + self._step_ns
            self._late_before_ns = max(self._late_before_ns, now_ns - self.max_age_ns)
        is_at_limit = self._late_before_ns <= now_ns - self.max_age_ns  # and so not already ahead of it
        if late_in_a_row > _SHORT_GAP_LINES and is_at_limit:
            is_repeated = now_ns - self._long_gap_ns < self.max_age_ns
            share = _REPEATED_GAP_SHARE if is_repeated else _LONG_GAP_SHARE
            self._late_before_ns = now_ns - round(self.max_age_ns * (1 - share))
            self._long_gap_ns = now_ns
        return self._late_before_ns
