"""Counting the lines that a stream lost, with the help of the sender's own counter."""

from edgehsi.plugins import Gap, Loss

MAX_DAMAGED_IN_A_ROW = 20
"""Past this a stream is not noisy but wrong, and the driver gives up."""

# A larger step is a sender that began anew at some other number.
_LONGEST_JUMP = 1_000_000


class LossCounter:
    """Damage can split one line in two or join two in one, so it is counted when a sound line says how many went."""

    def __init__(self) -> None:
        self.damaged = 0
        """Damaged pieces since the last sound line."""
        self._expected: int | None = None

    def settle(self, number: int) -> tuple[Gap | None, int]:
        """What was lost before the sound line `number`: the damaged lines, and how many more never came."""
        lost = number - self._expected if self._expected is not None else -1
        if not 0 <= lost <= _LONGEST_JUMP:  # the first line, a wrap or a restart
            lost = self.damaged
        self._expected = number + 1
        self.damaged = min(self.damaged, lost)
        missing = lost - self.damaged
        return self.flush(), missing

    def flush(self) -> Gap | None:
        """The damage so far, for when no sound line will follow."""
        damaged = self.damaged
        self.damaged = 0
        return Gap(damaged, Loss.CORRUPT) if damaged else None
