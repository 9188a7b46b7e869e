"""A file as a source."""

import math
import time
from dataclasses import replace

from edgehsi.core.arrays import Array, aligned_empty
from edgehsi.core.cube import Cube
from edgehsi.core.line import Gap, Loss, clock_ns
from edgehsi.core.source import Arrival


class Replay:
    """A source that reads the lines of a cube, once or in a loop. A recording's lost lines come as gaps.

    With `rate_hz` it behaves as a camera that `HasQueue`: each line is due at its time, and then waits to be read.
    Without it, lines come as fast as they are asked for. Closing it closes the cube.
    """

    queue_s = math.inf

    def __init__(
        self, cube: Cube, rate_hz: float | None = None, loop: bool = False, bright_value: float | None = None
    ) -> None:
        self.cube = cube
        self.info = replace(
            cube.source_info(bright_value), live=rate_hz is not None, lines=None if loop else len(cube), rate_hz=rate_hz
        )
        self._cube_lines = len(cube)
        self._period_ns = 1e9 / rate_hz if rate_hz else 0.0
        self._next = 0
        self._shed_before_ns = 0
        self._started_ns = 0
        self._ahead = aligned_empty((1, *cube.shape[1:]), cube.dtype)
        """A line that was read before it was due."""
        self._ahead_number: int | None = None

    def start(self) -> None:
        self._started_ns = clock_ns()

    def shed(self, before_ns: int) -> None:
        self._shed_before_ns = before_ns

    def read(self, out: Array, timeout_s: float) -> Arrival | Gap | None:
        if self._next == self.info.lines or not self._cube_lines:
            raise EOFError
        if not self._period_ns:
            acquired_ns = clock_ns()
            return self._fetch(out) or Arrival(acquired_ns)

        # Lines are stamped with the time when they were due, so that a stall here shows as latency too.
        due_ns = self._started_ns + round(self._next * self._period_ns)
        if due_ns < self._shed_before_ns:
            return self._skip(math.ceil((self._shed_before_ns - due_ns) / self._period_ns))

        early_ns = due_ns - clock_ns()
        if early_ns > timeout_s * 1e9:
            if timeout_s:
                time.sleep(timeout_s)
            else:
                self._read_ahead()
            return None

        # This is done ahead of time, as a camera's frame is in memory when it is announced.
        event = self._fetch(out) or Arrival(due_ns)
        while early_ns > 0 and (early_ns := due_ns - clock_ns()) > 0:
            time.sleep(early_ns / 1e9)
        return event

    def read_waiting(self, out: Array) -> list[int]:
        due_count = int((clock_ns() - self._started_ns) / self._period_ns) + 1 - self._next
        if due_count <= 0 or self._next == self.info.lines:
            return []

        first = self._next % self._cube_lines
        due = range(first, min(first + due_count, first + len(out), self._cube_lines))
        count = next((number - first for number in due if self.cube.lost_as(number)), len(due))
        if count:
            self.cube.read_into(first, out[:count])
        numbers = range(self._next, self._next + count)
        self._next += count
        return [self._started_ns + round(number * self._period_ns) for number in numbers]

    def close(self) -> None:
        self.cube.close()

    def _skip(self, count: int) -> Gap:
        """Pass over late lines, but not beyond the last."""
        if self.info.lines is not None:
            count = min(count, self.info.lines - self._next)
        self._next += count
        return Gap(count, Loss.LATE)

    def _read_ahead(self) -> None:
        """Bring the next line into memory for a caller that polls, whose `out` cannot be filled ahead of time."""
        number = self._next % self._cube_lines
        if self._ahead_number != number:
            self.cube.read_into(number, self._ahead)
            self._ahead_number = number

    def _fetch(self, out: Array) -> Gap | None:
        """Read the next line into `out` and return None, or return a gap if that line was recorded as lost."""
        number = self._next % self._cube_lines
        self._next += 1
        if cause := self.cube.lost_as(number):
            return Gap(1, cause)
        if number == self._ahead_number:
            out[...] = self._ahead[0]
        else:
            self.cube.read_into(number, out[None])
        return None
