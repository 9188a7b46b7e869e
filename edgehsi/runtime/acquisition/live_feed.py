"""The feed for a source that cannot wait, and which thread reads it when.

Handing a line from one Python thread to another costs more than classifying a narrow one, and the more lines are
offered, the more the two threads hinder each other. So a source that `HasQueue` is read *directly*, by the engine's
thread. A backlog then stays in that queue, and what grows late there is never decoded.

The acquisition thread watches, and takes the source over for whatever the engine must not wait for:

    the source has no queue, or the engine is    it reads lines into the ring, which the engine empties
    so far behind that the queue would overflow  before it reads directly again

    the source is silent, or has failed          it waits for lines, or reopens the source

    a command needs the source                   it moves the shutter, say, which takes a while

If the engine's thread hangs in the driver, the source cannot be taken over. The acquisition thread then stands in for
the engine, so that the run goes on answering commands and can tell that it is stalled.
"""

import threading
from collections.abc import Callable

from edgehsi.core.arrays import aligned_empty
from edgehsi.core.errors import DeviceError
from edgehsi.core.line import Gap, Line, clock_ns
from edgehsi.core.source import Source, SourceInfo
from edgehsi.runtime.acquisition.camera import CameraHealth, health_of
from edgehsi.runtime.acquisition.feed import ResultT
from edgehsi.runtime.acquisition.ring import Delivery, Ring
from edgehsi.runtime.acquisition.source_reader import SourceReader
from edgehsi.runtime.call_queue import CallQueue
from edgehsi.runtime.waiting import give_way
from edgehsi.sinks.batch import MAX_BATCH_LINES

_READ_TIMEOUT_S = 0.05
_STALLED_S = 30
_CLOSE_TIMEOUT_S = 10
_MAX_BATCH_BYTES = 2 << 20
_MAX_GAPS_NS = 10_000_000  # for how long gaps are gathered when no line follows them

_WATCH_PERIOD_S = 0.02
_SILENT_NS = 100_000_000
_MIN_QUEUE_S = 3 * _WATCH_PERIOD_S  # a shorter queue could overflow between two looks
_MIN_RESERVE_S = 2 * _WATCH_PERIOD_S
_SHEDDING_LAG_S = 0.01  # under overload, the last line that was read may be this much older than the greatest age

# A direct read hangs if it outlasts this many waits. They are counted, because a pause of the whole process is no hang.
_HANG_WAITS = 10
_HANG_WAIT_S = 0.01


class LiveFeed:
    """The feed for a source that cannot wait. The module's docstring says how its two threads share the source.

    After a DeviceError the source is reopened, and the lines that would have come meanwhile are counted as lost.
    With `spins`, `take` keeps looking for a line instead of sleeping.
    """

    def __init__(self, reader: SourceReader, spins: bool = False) -> None:
        info = reader.source.info
        self._reader = reader
        self._spins = spins
        self._ring = Ring(info, reader.max_age_ns)
        self._calls = CallQueue(info.name)
        self._thread = threading.Thread(target=self._acquire, name="acquisition", daemon=True)
        self._stopping = threading.Event()
        self._failure: BaseException | None = None
        """The error that ended the acquisition thread."""

        self._is_direct = False
        """Whether the engine's thread may read the source. Only the acquisition thread makes it true."""
        line_bytes = info.bands.count * info.samples * info.dtype.itemsize
        batch_lines = min(max(_MAX_BATCH_BYTES // line_bytes, 1), MAX_BATCH_LINES)
        self._direct_buffer = aligned_empty((batch_lines, info.bands.count, info.samples), info.dtype)
        self._direct_error: Exception | None = None
        """What a direct read raised, until the acquisition thread deals with it."""
        self._reading_directly = threading.Lock()
        self._standing_in = threading.Lock()
        self._needs_attention = threading.Event()
        self._stand_in: Callable[[], None] = lambda: None

    @property
    def info(self) -> SourceInfo:
        return self._reader.source.info

    @property
    def trouble(self) -> str | None:
        return self._reader.trouble

    @property
    def is_stalled(self) -> bool:
        return clock_ns() - self._reader.alive_ns > _STALLED_S * 1e9

    @property
    def camera_health(self) -> CameraHealth | None:
        return health_of(self._reader.source)

    def start(self, stand_in: Callable[[], None]) -> None:
        self._stand_in = stand_in
        self._reader.start()
        self._thread.start()

    def take(self, timeout_s: float, max_lines: int) -> Delivery:
        if not self._spins:
            return self._take(timeout_s, max_lines)
        deadline_ns = clock_ns() + timeout_s * 1e9
        while True:
            gaps, lines = self._take(0, max_lines)
            if lines or gaps or clock_ns() > deadline_ns:
                return gaps, lines
            give_way()

    def stop(self) -> None:
        self._stopping.set()
        self._end_direct_reading()
        self._needs_attention.set()

    def with_source(self, action: Callable[[Source], ResultT]) -> ResultT:
        if self.trouble:
            raise DeviceError(self.trouble)
        return self._calls.ask(lambda: action(self._reader.source))

    def close(self) -> None:
        self.stop()
        if self._thread.is_alive():
            self._thread.join(timeout=_CLOSE_TIMEOUT_S)
        if not self._thread.is_alive():  # closing a driver under a thread that is stuck in it could crash
            self._reader.source.close()

    def _take(self, timeout_s: float, max_lines: int) -> Delivery:
        """Take from the ring or directly, whichever is due. A change between the two is not taken for silence."""
        gaps: list[Gap] = []
        while True:
            if self._is_direct and (lines := self._take_directly(gaps, timeout_s, max_lines)) is not None:
                return gaps, lines
            try:
                ring_gaps, lines = self._ring.take(timeout_s, max_lines)
            except EOFError:
                if gaps:
                    return gaps, []
                if self._failure is not None:
                    raise self._failure from self._failure.__cause__
                raise
            gaps += ring_gaps
            if lines or not self._is_direct:
                return gaps, lines

    def _take_directly(self, gaps: list[Gap], timeout_s: float, max_lines: int) -> list[Line] | None:
        """Read on the engine's thread, adding to `gaps`. Return the lines, or None if the ring is to be taken from."""
        try:
            with self._reading_directly:
                if not self._is_direct or not self._ring.is_empty:  # it may have been taken over just now
                    return None
                lines = self._read_batch(gaps, timeout_s, max_lines)
                return lines if lines or self._is_direct else None
        finally:
            if not self._is_direct:
                with self._standing_in:  # the engine goes on only when its stand-in has finished
                    pass

    def _read_batch(self, gaps: list[Gap], timeout_s: float, max_lines: int) -> list[Line]:
        """Read the next line and those that wait behind it. An error is left to the acquisition thread."""
        lines: list[Line] = []
        try:
            lines = self._read_past_gaps(gaps, timeout_s)
            if lines and max_lines > 1:
                lines += self._reader.read_waiting(self._direct_buffer[1:max_lines])
        except Exception as error:
            self._direct_error = error
            self._end_direct_reading()
            self._needs_attention.set()
        return lines

    def _read_past_gaps(self, gaps: list[Gap], timeout_s: float) -> list[Line]:
        """Read until a line comes, nothing does, or only gaps have for a while. Those are added to `gaps`."""
        deadline_ns = clock_ns() + _MAX_GAPS_NS
        while True:
            new_gaps, lines = self._reader.read(self._direct_buffer[0], timeout_s)
            for gap in new_gaps:
                _add_gap(gaps, gap)
            if lines or not new_gaps or clock_ns() > deadline_ns:
                return lines

    def _end_direct_reading(self) -> None:
        self._ring.bypass(False)
        self._is_direct = False

    # The rest runs on the acquisition thread.

    def _acquire(self) -> None:
        """Read or watch until the end. An error that ends this is kept for `take` to raise after the last line."""
        try:
            while not self._stopping.is_set():
                try:
                    self._read_into_ring()
                    if not self._stopping.is_set():
                        self._leave_to_engine()
                except DeviceError as error:
                    self._reader.reconnect(error, self._stopping)
        except EOFError:
            pass
        except BaseException as error:
            self._failure = error
        finally:
            self._calls.close()
            self._ring.close()
            with self._reading_directly:  # which is still held only if the stand-in failed
                self._reader.source.close()  # at once, because a stage may still be moving

    def _read_into_ring(self) -> None:
        """Read, and run the calls that need the source, until the feed stops or the engine can read for itself."""
        slot = self._ring.claim()
        try:
            while not self._stopping.is_set() and not self._can_be_read_directly():
                self._calls.run_waiting()
                gaps, lines = self._reader.read(slot, _READ_TIMEOUT_S)
                for gap in gaps:
                    self._ring.lose(gap)
                if lines:
                    self._ring.put(lines[0])
                    slot = self._ring.claim()
        finally:
            self._ring.give_back(slot)

    def _leave_to_engine(self) -> None:
        """Let the engine read for as long as it can, and then take the source back. Raises what a direct read did."""
        with self._reading_directly:  # so that a read which fails at once cannot come between these two
            self._is_direct = True
            self._ring.bypass(True)
        while self._is_direct and not self._stopping.is_set() and self._can_be_read_directly():
            self._needs_attention.wait(_WATCH_PERIOD_S)
            self._needs_attention.clear()

        self._end_direct_reading()
        self._wait_for_direct_read()
        error = self._direct_error
        if error is not None:
            self._direct_error = None
            raise error

    def _can_be_read_directly(self) -> bool:
        reader = self._reader
        if reader.queue is None or reader.last_stamp is None or reader.trouble or not self._calls.is_empty:
            return False
        now_ns = clock_ns()
        queue_s = reader.queue.queue_s
        if queue_s < _MIN_QUEUE_S or now_ns - reader.heard_ns > _SILENT_NS:
            return False

        # Half of the queue is kept in reserve, unless less of a reserve lets late lines be shed where they lie.
        allowed_s = queue_s / 2
        shed_after_s = reader.max_age_ns / 1e9 + _SHEDDING_LAG_S
        if shed_after_s <= queue_s - _MIN_RESERVE_S:
            allowed_s = max(allowed_s, shed_after_s)
        return now_ns - reader.last_stamp.clock_ns < allowed_s * 1e9  # every waiting line is younger than the last

    def _wait_for_direct_read(self) -> None:
        """Wait for the engine's thread to leave the driver, and stand in for it while it hangs there."""
        waits = 0
        while not self._reading_directly.acquire(timeout=_HANG_WAIT_S):
            waits += 1
            with self._standing_in:
                if waits >= _HANG_WAITS and self._reading_directly.locked():
                    self._stand_in()
        self._reading_directly.release()


def _add_gap(gaps: list[Gap], gap: Gap) -> None:
    """Add a gap to those just before it, so that there is one for each cause."""
    for at, earlier in enumerate(gaps):
        if earlier.cause is gap.cause:
            gaps[at] = Gap(earlier.count + gap.count, gap.cause)
            return
    gaps.append(gap)
