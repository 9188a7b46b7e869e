"""Placing frames on the host's clock."""

_MAX_DRIFT = 2e-4  # two quartz clocks stay closer than this
_TOLERANCE_NS = 2_000_000
_MAX_STALE_IN_A_ROW = 3


class FrameClock:
    """Converts a camera's timestamps to our clock, so that a frame that sat in a queue keeps its age.

    No frame is seen before it is taken, so each gives an upper bound on the offset between the clocks. The least
    of those, from the quickest delivery, is the estimate. It may rise slowly, as fast as the clocks could drift.
    """

    def __init__(self) -> None:
        self._offset_ns = 0
        self._last_stamp_ns: int | None = None
        self._stale_in_a_row = 0

    def place(self, stamp_ns: int | None, seen_ns: int, empty_ns: int | None) -> int:
        """Return when a frame was taken, on our clock. Without a timestamp (0 or None), that is when it was seen.

        `empty_ns` is when the queue was last seen empty, if that was after the frame before this one.
        """
        last_stamp_ns = self._last_stamp_ns
        self._last_stamp_ns = stamp_ns or None
        if not stamp_ns:
            return seen_ns

        max_offset_ns = seen_ns - stamp_ns
        if last_stamp_ns is None or stamp_ns <= last_stamp_ns:  # a first timestamp, or a clock that began anew
            self._offset_ns = max_offset_ns
            return seen_ns

        drift_ns = round((stamp_ns - last_stamp_ns) * _MAX_DRIFT)
        self._offset_ns = min(self._offset_ns + drift_ns, max_offset_ns)
        if empty_ns is not None:
            # One frame that comes old was held up on its way. When each does, the camera's clock is at fault.
            if stamp_ns + self._offset_ns < empty_ns - _TOLERANCE_NS:
                self._stale_in_a_row += 1
            else:
                self._stale_in_a_row = 0
            if self._stale_in_a_row >= _MAX_STALE_IN_A_ROW:
                self._offset_ns = max_offset_ns
        return stamp_ns + self._offset_ns
