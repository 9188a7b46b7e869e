"""A file as a source."""

import time
from dataclasses import replace

from edgehsi.core.arrays import Array
from edgehsi.core.cube import Cube
from edgehsi.core.line import Gap, Loss, clock_ns
from edgehsi.core.source import Arrival

_MAX_BACKLOG_S = 0.5  # a paced line that is read later than this is lost


class Replay:
    """A source that reads the lines of a cube, once or in a loop. A recording's lost lines come as gaps.

    With `rate_hz` it behaves as a camera: each line is due at its time, and is gone if it is read far too late.
    Without it, lines come as fast as they are asked for. Closing it closes the cube.
    """

    def __init__(
        self, cube: Cube, rate_hz: float | None = None, loop: bool = False, bright_value: float | None = None
    ) -> None:
        self.cube = cube
        self.info = replace(
            cube.source_info(bright_value), live=rate_hz is not None, lines=None if loop else len(cube), rate_hz=rate_hz
        )
        self._next = 0
        self._started_ns = 0

    def start(self) -> None:
        self._started_ns = clock_ns()

    def read(self, out: Array, timeout_s: float) -> Arrival | Gap | None:
        if self._next == self.info.lines or not len(self.cube):
            raise EOFError
        if self.info.rate_hz is None:
            acquired_ns = clock_ns()
            return self._fetch(out) or Arrival(acquired_ns)

        # Lines are stamped with the time when they were due, so that a stall here shows as latency too.
        due_ns = self._started_ns + round(self._next / self.info.rate_hz * 1e9)
        early_s = (due_ns - clock_ns()) / 1e9
        if early_s > timeout_s:
            time.sleep(timeout_s)
            return None

        overdue = int((-early_s - _MAX_BACKLOG_S) * self.info.rate_hz)
        if overdue > 0:
            if self.info.lines is not None:
                overdue = min(overdue, self.info.lines - self._next)
            self._next += overdue
            return Gap(overdue, Loss.LATE)

        gap = self._fetch(out)  # ahead of time, as a camera's frame is in memory when it is announced
        while (early_ns := due_ns - clock_ns()) > 0:
            time.sleep(early_ns / 1e9)
        return gap or Arrival(due_ns)

    def close(self) -> None:
        self.cube.close()

    def _fetch(self, out: Array) -> Gap | None:
        """Read the next line into `out` and return None, or return a gap if that line was recorded as lost."""
        number = self._next % len(self.cube)
        self._next += 1
        if cause := self.cube.lost_as(number):
            return Gap(1, cause)
        self.cube.read_into(number, out[None])
        return None
