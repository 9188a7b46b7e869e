"""Counting the triggers that a camera dropped because they came too fast.

Such a trigger gives no frame and uses up no frame id, yet the belt has moved on by a line.
"""

import threading
from collections import deque
from typing import NamedTuple

from edgehsi.plugins import DeviceError, clock_ns
from edgehsi_drivers.camera.nodes import Nodes
from edgehsi_drivers.camera.settings import CameraSettings, Profile

# As on Specim's FX cameras.
_EVENT_SOURCE = "Counter1_EventSource"
_EVENT = "MissedTrigger"
_COUNT = "Counter1_Value"
_WRAP = 1 << 32

# The counter is read more often for a while after it has risen, which puts each miss nearer to its place.
_PERIOD_S = 0.02
_ALERT_PERIOD_S = 0.004
_ALERT_NS = 2_000_000_000
_MAX_RISES = 4096


class _Rise(NamedTuple):
    """Between two times, the count of all misses rose from one number to another."""

    from_ns: int
    to_ns: int
    before: int
    after: int


def bind_counter(nodes: Nodes, profile: Profile, settings: CameraSettings) -> bool:
    """Make the camera count missed triggers, unless the user has taken its counter. Return whether it does."""
    if not settings.writes(profile, _EVENT_SOURCE):
        nodes.write(_EVENT_SOURCE, _EVENT, optional=True)
    return nodes.read(_EVENT_SOURCE) == _EVENT and nodes.find(_COUNT) is not None


class MissedTriggers:
    """Reads the camera's counter on a thread of its own, since a request over the network takes as long as a line."""

    def __init__(self, nodes: Nodes) -> None:
        self.total = 0
        """How many have been missed since this was made."""
        self.failure: DeviceError | None = None
        """Why the counter is no longer read, if it is not."""
        self._nodes = nodes
        self._count: int = nodes.read(_COUNT) or 0
        self._read_ns = clock_ns()
        self._rises: deque[_Rise] = deque(maxlen=_MAX_RISES)  # one that is pushed out is part of the next one's count
        self._placed = 0
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="missed triggers", daemon=True)
        self._thread.start()

    @property
    def are_waiting(self) -> bool:
        """Whether some have not been given a place among the frames yet."""
        return self.total > self._placed

    def before(self, frame_ns: int) -> int:
        """Return how many were missed before a frame of this time, and since the last frame that was asked about.

        The misses between two readings are spread evenly over the time between them.
        """
        due = self._placed
        while self._rises:
            rise = self._rises[0]
            if frame_ns < rise.to_ns:
                share = max(frame_ns - rise.from_ns, 0) / (rise.to_ns - rise.from_ns)
                due = max(due, rise.before + round(share * (rise.after - rise.before)))
                break
            due = self._rises.popleft().after
        count = due - self._placed
        self._placed = due
        return count

    def close(self) -> None:
        """End the thread, which takes as long as a request to the camera can."""
        self._stopping.set()
        self._thread.join()

    def _watch(self) -> None:
        alert_until_ns = 0
        try:
            while not self._stopping.wait(_ALERT_PERIOD_S if self._read_ns < alert_until_ns else _PERIOD_S):
                if self._read():
                    alert_until_ns = self._read_ns + _ALERT_NS
        except DeviceError as error:
            self.failure = error

    def _read(self) -> bool:
        """Read the counter, and return whether it has risen."""
        count = self._nodes.read(_COUNT)
        if count is None:
            return False
        now_ns = clock_ns()
        risen = (count - self._count) % _WRAP
        if risen > _WRAP // 2:  # someone has reset it
            risen = count
        if risen:
            self._rises.append(_Rise(self._read_ns, now_ns, self.total, self.total + risen))
            self.total += risen
        self._count = count
        self._read_ns = now_ns
        return bool(risen)
