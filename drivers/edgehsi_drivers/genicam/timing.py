"""Placing frames on the host's clock."""

_DRIFT = 2e-4  # two quartz clocks stay closer than this
_TOLERANCE_NS = 2_000_000
_DOUBTS = 3


class FrameClock:
    """Maps a camera's timestamps by the quickest delivery seen, so a frame that sat in a queue keeps its age."""

    def __init__(self) -> None:
        self._offset_ns = 0
        self._last_stamp_ns: int | None = None
        self._doubts = 0

    def place(self, stamp_ns: int | None, fetched_ns: int, empty_ns: int | None) -> int:
        """`empty_ns` is when the queue was last seen empty, if that was after the frame before this one."""
        last = self._last_stamp_ns
        self._last_stamp_ns = stamp_ns or None
        if not stamp_ns:
            return fetched_ns
        latest_ns = fetched_ns - stamp_ns
        if last is None or stamp_ns <= last:
            self._offset_ns = latest_ns
            return fetched_ns
        self._offset_ns = min(self._offset_ns + round((stamp_ns - last) * _DRIFT), latest_ns)
        if empty_ns is not None:
            # One frame that comes old was held up on its way. When each does, the camera's clock is at fault.
            self._doubts = self._doubts + 1 if stamp_ns + self._offset_ns < empty_ns - _TOLERANCE_NS else 0
            if self._doubts >= _DOUBTS:
                self._offset_ns = latest_ns
        return stamp_ns + self._offset_ns
