"""Taking frames from a running acquisition."""

import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from edgehsi.plugins import Array, Arrival, Gap, Loss, clock_ns
from edgehsi_drivers.camera.counting import FrameLossCounter
from edgehsi_drivers.camera.decoding import Decoder
from edgehsi_drivers.camera.pixels import PixelFormat
from edgehsi_drivers.camera.timing import FrameClock
from edgehsi_drivers.camera.transport import INCOMPLETE, Buffers

_CORRUPT = Gap(1, Loss.CORRUPT)
_MIN_SLEEP_NS = 50_000
_MAX_SLEEP_NS = 1_000_000
_MAX_SHED_AT_ONCE = 256


class FrameStream:
    """Fetches a camera's frames, unpacks and dates them, and counts those that were lost.

    It polls and sleeps, because the wait inside harvesters holds the GIL. The library's own errors pass through.
    """

    def __init__(
        self, buffers: Buffers, count: int, subject: object, pixel_format: PixelFormat, rate_hz: float | None
    ) -> None:
        self.buffers = buffers
        self.decoder = Decoder(buffers, subject, pixel_format)
        self.losses = FrameLossCounter(subject, count, rate_hz)
        self._started_ns = clock_ns()
        self.last_frame_ns = self._started_ns
        """When the last valid frame was taken, on our clock, or else when the stream began. It never goes back."""
        self.shed_before_ns = 0
        """Frames that were taken before this time are given back without being unpacked."""
        self.shortest_period_ns: int | None = None
        """The least time so far between two frames' timestamps."""
        self._unreported_missing = 0  # before frames that gave no line

        self._clock = FrameClock()
        self._last_stamp_ns = 0
        self._trusts_waiting_count = False
        self._counted = 0  # how many of the frames that were last counted as waiting have yet to be fetched
        self._counted_ns = 0  # when that was, and so a time by which they had all come
        self._put_aside: Any = None  # a buffer that `take_plain_frames` fetched, and left to `next`
        self._empty_ns = self._started_ns  # when the queue was last seen empty
        self._was_empty = False  # whether that was after the last valid frame
        self._last_earliest_ns = self._started_ns  # the earliest that the last valid frame can have come
        self._due_ns = self._started_ns  # when the next frame is expected

    @property
    def keeps_times(self) -> bool:
        """Whether a frame's time stays right however long it waits, which takes timestamps and a count of the queue."""
        return self._trusts_waiting_count and self._last_stamp_ns != 0

    def next(self, frame: Array, deadline_ns: int) -> Arrival | Gap | None:
        """Fill `frame`, (height, width) uint16, with the next frame, or return a Gap if that is damaged or late.

        It looks at least once, and returns None after the deadline.
        """
        while True:
            now_ns = clock_ns()
            if not self._counted:
                self._counted = self.buffers.waiting()
                self._counted_ns = clock_ns()
            waiting = self._counted
            # Until the library has shown that it counts the frames waiting, only a fetch can tell.
            if waiting or not self._trusts_waiting_count:
                self._trusts_waiting_count = bool(waiting)
                result = self._fetch(frame)
                if result is not None:
                    return result
            if not waiting:
                self._empty_ns = now_ns
                self._was_empty = True
            if now_ns >= deadline_ns:
                return None

            # Sleep until the next frame is due, and then look ever less often.
            overdue_ns = now_ns - self._due_ns
            sleep_ns = -overdue_ns if overdue_ns < 0 else overdue_ns // 4
            sleep_ns = min(sleep_ns, _MAX_SLEEP_NS, deadline_ns - now_ns)
            time.sleep(max(_MIN_SLEEP_NS, sleep_ns) / 1e9)

    def take_plain_frames(self, limit: int, use: Callable[[Any, int, int], bool]) -> list[int]:
        """Work off a backlog, at a fraction of the cost of `next`, and return the times of the frames that were used.

        A frame is plain if it was counted as waiting, is complete, and follows the last one in its id and timestamp.
        `use` is given each one's buffer, its place in this call and its timestamp, and returns whether it was of use.
        The first frame that is not plain or of no use is left to `next`.
        """
        losses = self.losses
        frame_id = losses.next_plain_id
        if not self._counted or not self._last_stamp_ns or frame_id is None or self._put_aside is not None:
            return []

        buffers = self.buffers
        stamps_ns = [self._last_stamp_ns]
        for place in range(min(limit, self._counted)):
            buffer = buffers.take()
            if buffer is None or buffer is INCOMPLETE:
                self._put_aside = buffer
                break
            stamp_ns = buffers.stamp_ns(buffer)
            follows = stamp_ns > stamps_ns[-1] and buffers.frame_id(buffer) == frame_id + place
            is_plain = follows and buffers.underruns() == losses.underruns
            if not (is_plain and use(buffer, place, stamp_ns)):
                self._put_aside = buffer
                break
            buffers.give_back(buffer)
            stamps_ns.append(stamp_ns)

        count = len(stamps_ns) - 1
        if not count:
            return []
        self._counted -= count
        losses.plain(count)
        return self._date_plain_frames(stamps_ns)

    def _shed_plain_frames(self) -> int:
        """Give back the plain frames that are late, and return how many there were."""
        fresh_stamp_ns = self._last_stamp_ns + self.shed_before_ns - self.last_frame_ns
        return len(self.take_plain_frames(_MAX_SHED_AT_ONCE, lambda _, __, stamp_ns: stamp_ns < fresh_stamp_ns))

    def _fetch(self, frame: Array) -> Arrival | Gap | None:
        """Unpack one buffer into `frame`, and give it back. Returns None if none is waiting."""
        buffer = self.buffers.take() if self._put_aside is None else self._put_aside
        self._put_aside = None
        if buffer is None:
            self._counted = 0
            return None
        came_by_ns = self._counted_ns if self._counted else None
        self._counted = max(self._counted - 1, 0)
        try:
            self.losses.note_underruns(self.buffers.underruns())
            if buffer is INCOMPLETE:
                self.losses.damaged()
                return _CORRUPT
            self._unreported_missing += self._date_and_count(buffer, came_by_ns)
            is_late = self.last_frame_ns < self.shed_before_ns
            if not is_late and not self.decoder.decode(buffer, frame):
                return _CORRUPT
        finally:
            if buffer is not INCOMPLETE:
                self.buffers.give_back(buffer)

        if is_late:
            return Gap(1 + self._shed_plain_frames(), Loss.LATE)
        missing = self._unreported_missing
        self._unreported_missing = 0
        return Arrival(self.last_frame_ns, missing)

    def _date_and_count(self, buffer: Any, came_by_ns: int | None) -> int:
        """Set `last_frame_ns` for a complete frame, predict when the next is due, and return how many are missing.

        `came_by_ns` is when it was counted as waiting, if it was. In a lasting backlog every frame is fetched long
        after it came, and the clocks could drift apart unseen if they were compared only then.
        """
        fetched_ns = clock_ns()
        stamp_ns = self.buffers.stamp_ns(buffer)
        seen_ns = came_by_ns if stamp_ns and came_by_ns else fetched_ns
        frame_ns = self._clock.place(stamp_ns, seen_ns, self._empty_ns if self._was_empty else None)
        if stamp_ns > self._last_stamp_ns > 0:
            self._note_period(stamp_ns - self._last_stamp_ns)
        self._last_stamp_ns = stamp_ns

        since_last_s = (fetched_ns - self._last_earliest_ns) / 1e9
        running_s = (fetched_ns - self._started_ns) / 1e9
        missing = self.losses.valid(self.buffers.frame_id(buffer), since_last_s, running_s)

        # Without timestamps, the time of a frame includes our own oversleeping, so aim early.
        period_ns = (frame_ns - self.last_frame_ns) // (missing + 1)
        self._due_ns = frame_ns + (period_ns if stamp_ns else period_ns // 2)
        self._last_earliest_ns = min(frame_ns, self._empty_ns)
        self._was_empty = False
        self.last_frame_ns = max(frame_ns, self.last_frame_ns)
        return missing

    def _date_plain_frames(self, stamps_ns: list[int]) -> list[int]:
        """Return the times of the frames that have these timestamps, but for the first, which is dated already."""
        periods_ns = [later - earlier for earlier, later in pairwise(stamps_ns)]
        self._note_period(min(periods_ns))
        self._last_stamp_ns = stamps_ns[-1]
        offset_ns = self._clock.place(stamps_ns[-1], self._counted_ns, None) - stamps_ns[-1]
        earliest_ns = self.last_frame_ns
        times_ns = [max(stamp_ns + offset_ns, earliest_ns) for stamp_ns in stamps_ns[1:]]
        self.last_frame_ns = times_ns[-1]
        self._due_ns = times_ns[-1] + periods_ns[-1]
        return times_ns

    def _note_period(self, period_ns: int) -> None:
        self.shortest_period_ns = min(period_ns, self.shortest_period_ns or period_ns)
