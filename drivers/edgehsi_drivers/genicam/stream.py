"""Taking frames from a running acquirer."""

import time
from typing import Any

import numpy as np

from edgehsi.plugins import Array, Arrival, DeviceError, Gap, Loss, clock_ns
from edgehsi_drivers.genicam.counting import FrameLossCounter
from edgehsi_drivers.genicam.library import load
from edgehsi_drivers.genicam.pixels import BY_CODE, PixelFormat, unpack
from edgehsi_drivers.genicam.timing import FrameClock

_CORRUPT = Gap(1, Loss.CORRUPT)
_MIN_SLEEP_NS = 50_000
_MAX_SLEEP_NS = 1_000_000
_FETCH_TIMEOUT_S = 2e-5  # harvesters takes 0 as no limit
_MAX_UNSTAMPED_IN_A_ROW = 100


class FrameStream:
    """Fetches a camera's frames, unpacks and dates them, and counts those that were lost.

    It polls and sleeps, because the wait inside harvesters holds the GIL. The library's own errors pass through.
    """

    def __init__(self, acquirer: Any, subject: object, pixel_format: PixelFormat, rate_hz: float | None) -> None:
        core = load("harvesters.core")
        gentl = load("genicam.gentl")
        self.pixel_format = pixel_format
        """The format of the last frame. Some cameras send another than they were set to."""
        self.losses = FrameLossCounter(subject, acquirer.num_buffers, rate_hz)
        self._started_ns = clock_ns()
        self.last_frame_ns = self._started_ns
        """When the last valid frame was taken, on our clock, or else when the stream began. It never goes back."""
        self._acquirer = acquirer
        self._subject = subject
        self._stream = acquirer.data_streams[0].module

        self._unsupported = (
            gentl.NotImplementedException,
            gentl.NotAvailableException,
            gentl.InvalidParameterException,
            gentl.InvalidIdException,
            gentl.NoDataException,
        )
        self._never_supported = gentl.NotImplementedException
        self._lacking: set[str] = set()  # details that are not worth asking for again

        self._ticks_per_s: int | None = self._optional(acquirer.device.module, "timestamp_frequency")
        self._clock = FrameClock()
        self._unstamped_in_a_row = 0
        self._trusts_waiting_count = False
        self._empty_ns = self._started_ns  # when the producer's queue was last seen empty
        self._was_empty = False  # whether that was after the last valid frame
        self._last_earliest_ns = self._started_ns  # the earliest that the last valid frame can have come
        self._due_ns = self._started_ns  # when the next frame is expected

        # harvesters hands over no incomplete buffer, and tells of one only through a callback.
        self._incomplete: list[object] = []
        callback = core.Callback()
        callback.emit = lambda context: self._incomplete.append(context)
        acquirer.add_callback(acquirer.Events.INCOMPLETE_BUFFER, callback)
        # harvesters would ask each frame for its time twice more, for a frame rate that we never read.
        acquirer.statistics.update_timestamp = lambda buffer: None

    def next(self, frame: Array, deadline_ns: int) -> Arrival | Gap | None:
        """Fill `frame`, (height, width) uint16, with the next frame, or return a Gap if that came damaged.

        It looks at least once, and returns None after the deadline.
        """
        while True:
            now_ns = clock_ns()
            waiting = self._optional(self._stream, "num_awaiting_delivery")
            # Until the producer has shown that it counts the frames waiting, only a fetch can tell.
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

    def _fetch(self, frame: Array) -> Arrival | Gap | None:
        """Unpack one buffer into `frame`, and give it back to the producer. Returns None if none is waiting."""
        buffer = self._acquirer.try_fetch(timeout=_FETCH_TIMEOUT_S, is_raw=True)
        fetched_ns = clock_ns()
        if buffer is None and not self._incomplete:
            return None
        self._incomplete.clear()
        try:
            is_valid = buffer is not None and self._decode(buffer, frame)
            self.losses.note_underruns(self._optional(self._stream, "num_underrun") or 0)
            if not is_valid:
                self.losses.damaged()
                return _CORRUPT
            return self._arrival(buffer, fetched_ns)
        finally:
            if buffer is not None:  # harvesters has already queued an incomplete one
                self._stream.queue_buffer(buffer)

    def _decode(self, buffer: Any, frame: Array) -> bool:
        """Unpack a buffer, or return False if it is too short. Raises DeviceError for a wrong size or format."""
        code = self._optional(buffer, "pixel_format") or self.pixel_format.code
        height = self._optional(buffer, "height") or frame.shape[0]
        width = self._optional(buffer, "width") or frame.shape[1]
        if code not in BY_CODE or (height, width) != frame.shape:
            raise DeviceError(
                f"{self._subject}: expected {self.pixel_format.name} frames of {frame.shape[1]} x {frame.shape[0]}, "
                f"but one came as {width} x {height} in format {code:#010x}. Check the camera's settings."
            )

        self.pixel_format = BY_CODE[code]
        start = self._optional(buffer, "image_offset")
        stop = self._optional(buffer, "size_filled") or None
        raw = np.frombuffer(buffer.raw_buffer, np.uint8)[start:stop]
        padding_bytes = self._optional(buffer, "padding_x") or 0
        return unpack(raw, self.pixel_format, padding_bytes, frame)

    def _arrival(self, buffer: Any, fetched_ns: int) -> Arrival:
        """Date a valid frame, count those missing before it, and predict when the next is due."""
        stamp_ns = self._stamp_ns(buffer)
        frame_ns = self._clock.place(stamp_ns, fetched_ns, self._empty_ns if self._was_empty else None)
        since_last_s = (fetched_ns - self._last_earliest_ns) / 1e9
        running_s = (fetched_ns - self._started_ns) / 1e9
        missing = self.losses.valid(self._optional(buffer, "frame_id"), since_last_s, running_s)

        # Without timestamps, the time of a frame includes our own oversleeping, so aim early.
        period_ns = (frame_ns - self.last_frame_ns) // (missing + 1)
        self._due_ns = frame_ns + (period_ns if stamp_ns else period_ns // 2)
        self._last_earliest_ns = min(frame_ns, self._empty_ns)
        self._was_empty = False
        self.last_frame_ns = max(frame_ns, self.last_frame_ns)
        return Arrival(self.last_frame_ns, missing)

    def _stamp_ns(self, buffer: Any) -> int:
        """Return the frame's time on the camera's clock, or 0 if the producer does not give it."""
        if stamp_ns := self._optional(buffer, "timestamp_ns"):
            self._unstamped_in_a_row = 0
            return int(stamp_ns)

        self._unstamped_in_a_row += 1
        if self._unstamped_in_a_row == _MAX_UNSTAMPED_IN_A_ROW:
            self._lacking.add("timestamp_ns")  # a refusal is a C++ exception, which costs as much as all the rest
        if not self._ticks_per_s:
            return 0
        ticks: int = self._optional(buffer, "timestamp") or 0
        return ticks * 1_000_000_000 // self._ticks_per_s

    def _optional(self, holder: Any, name: str) -> Any:
        """Read a detail of a buffer, stream or device that a producer need not offer. None if it does not."""
        if name in self._lacking:
            return None
        try:
            return getattr(holder, name)
        except self._unsupported as error:
            if isinstance(error, self._never_supported):
                self._lacking.add(name)
            return None
