"""Counting the lines that a stream lost, with the help of the sender's own counter."""

from edgehsi.plugins import Gap, Loss

MAX_DAMAGED_IN_A_ROW = 20
"""After this many damaged lines in a row, a stream is taken to be wrong rather than noisy, and the driver gives up."""

# A larger step is a sender that began anew at some other number.
_MAX_COUNTER_JUMP = 1_000_000


class LossCounter:
    """Counts the damaged and the missing lines of a stream whose lines are numbered.

    Damage can split one line in two or join two in one, so the number of damaged pieces is only a guess. The driver
    adds them to `damaged`, and they are reported when the number of the next valid line shows how many lines went.
    """

    def __init__(self) -> None:
        self.damaged = 0
        """Damaged pieces since the last valid line."""
        self._expected: int | None = None

    def settle(self, number: int) -> tuple[Gap | None, int]:
        """Account for what was lost before the valid line `number`.

        Returns a Gap for the lines that came damaged, or None if none did, and how many more never came at all.
        """
        lost = number - self._expected if self._expected is not None else -1
        if not 0 <= lost <= _MAX_COUNTER_JUMP:  # the first line, a wrap or a restart
            lost = self.damaged
        self._expected = number + 1
        self.damaged = min(self.damaged, lost)
        missing = lost - self.damaged
        return self.flush(), missing

    def flush(self) -> Gap | None:
        """Return the damage so far as a Gap, or None, and reset it. Call this when no valid line will follow."""
        damaged = self.damaged
        self.damaged = 0
        return Gap(damaged, Loss.CORRUPT) if damaged else None
