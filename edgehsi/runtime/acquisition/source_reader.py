"""Reading a live source: numbering its lines, counting those that it lost, and reopening it when it vanishes."""

import itertools
import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass

from edgehsi.core.arrays import Array
from edgehsi.core.errors import DeviceError, EdgehsiError, InputError
from edgehsi.core.line import Gap, Line, Loss, Stamp, clock_ns
from edgehsi.core.resampling import same_bands
from edgehsi.core.source import HasExposure, Source, SourceInfo
from edgehsi.runtime.acquisition.age_limit import AgeLimit
from edgehsi.runtime.acquisition.backlog_clock import BacklogClock
from edgehsi.runtime.acquisition.queueing import HasQueue
from edgehsi.runtime.acquisition.ring import Delivery

log = logging.getLogger(__name__)

_MIN_RATE_SPAN_NS = 5_000_000_000
_FIRST_BACK_OFF_S = 0.1
_MAX_BACK_OFF_S = 2.0
_HELD_UP_NS = 30_000_000


@dataclass(frozen=True)
class SourceTimeouts:
    """How long a live feed waits for the engine and for the source."""

    max_age_ms: float = 100.0
    """A line that has waited longer than this for the engine is dropped as late."""
    silence_s: float | None = None
    """A source that is silent for longer counts as gone. 0 allows any pause, and None leaves it to the source."""
    reconnect_s: float = 60.0
    """How long to keep reopening a source that has gone. With 0, it is never reopened."""


class SourceReader:
    """Reads a live source, for one thread at a time. Any thread may look at its attributes.

    `reopen` gives a new source in place of one that has vanished. It is None if that is not to be tried.
    `backlog_clock` dates the lines of a source that has no queue with times of its own.
    """

    def __init__(
        self,
        source: Source,
        reopen: Callable[[], Source] | None,
        timeouts: SourceTimeouts,
        backlog_clock: BacklogClock | None = None,
    ) -> None:
        self._use(source)
        self._backlog_clock = backlog_clock
        self._returned_ns = 0
        """When the last read of the source returned."""
        self.max_age_ns = round(timeouts.max_age_ms * 1e6)
        self.trouble: str | None = None
        """Why the source is away, until it gives a line again."""
        self.alive_ns = clock_ns()
        """When the last call to the driver began."""
        self.heard_ns = self.alive_ns
        """When the source last gave a line or a gap, or was started."""
        self.last_stamp: Stamp | None = None
        self._first_stamp: Stamp | None = None
        self._reopen = reopen
        self._timeouts = timeouts
        self._next_number = 0
        self._gone_since_ns: int | None = None
        self._age_limit = AgeLimit(self.max_age_ns)
        self._late_in_a_row = 0

    def start(self) -> None:
        """Start the source, and count its silence from here."""
        self.source.start()
        self.alive_ns = clock_ns()
        self.heard_ns = self.alive_ns
        self._returned_ns = self.alive_ns
        if self._backlog_clock:
            self._backlog_clock.start(self._next_number, getattr(self.source, "streaming_since_ns", None))

    def read(self, out: Array, timeout_s: float) -> Delivery:
        """Read once into `out`, and return the lines that were found lost, and then the line if one came.

        Raises what the source does, and DeviceError if it has been silent for too long.
        """
        began_ns = clock_ns()
        self.alive_ns = began_ns
        if self.queue is not None:
            self.queue.shed(self._age_limit.late_before_ns(began_ns, self._late_in_a_row))

        event = self.source.read(out, timeout_s)
        now_ns = clock_ns()
        was_held_up = now_ns - self._returned_ns > timeout_s * 1e9 + _HELD_UP_NS
        if event is None:
            if self._backlog_clock and now_ns - began_ns <= timeout_s * 1e9 + _HELD_UP_NS:
                self._returned_ns = now_ns  # not after a stall within the read, which may hide lines that came
                self._backlog_clock.note_empty()
            self._check_silence()
            return [], []
        self._returned_ns = now_ns
        self.heard_ns = now_ns
        if isinstance(event, Gap):
            return self._lose(event.count, event.cause), []

        acquired_ns = event.clock_ns
        gaps = self._lose(event.missing_before, Loss.MISSING) if event.missing_before else []
        if self._backlog_clock and not (self.queue and self.queue.queue_s):
            acquired_ns = self._backlog_clock.date(self._next_number, acquired_ns, was_held_up)
        if self._gone_since_ns is not None:
            gaps += self._end_absence(self._gone_since_ns, acquired_ns)
            if self._backlog_clock:  # the numbers have jumped
                self._backlog_clock.start(self._next_number, acquired_ns)
        stamp = Stamp.at(self._next_number, acquired_ns)
        self.last_stamp = stamp
        self._first_stamp = self._first_stamp or stamp

        # Shedding comes before a read, and so misses a line that grew old because the read itself was held up.
        if now_ns - began_ns > self.max_age_ns and now_ns - acquired_ns > self.max_age_ns:
            return gaps + self._lose(1, Loss.LATE), []
        self._next_number += 1
        self._late_in_a_row = 0
        return gaps, [Line(out, stamp)]

    def read_waiting(self, out: Array) -> list[Line]:
        """Right after `read` gave a line, read those that wait behind it in the source's queue into `out`'s lines."""
        assert self.queue is not None
        times_ns = self.queue.read_waiting(out)
        if not times_ns:
            return []

        assert self.last_stamp is not None
        to_unix_ns = self.last_stamp.t_ns - self.last_stamp.clock_ns
        lines = [
            Line(data, Stamp(number, acquired_ns + to_unix_ns, acquired_ns))
            for number, acquired_ns, data in zip(itertools.count(self._next_number), times_ns, out)
        ]
        self._next_number += len(lines)
        self.last_stamp = lines[-1].stamp
        return lines

    def reconnect(self, error: DeviceError, stopping: threading.Event) -> None:
        """Keep reopening the source, at growing intervals, until it is back or `stopping` is set.

        Raises DeviceError if time runs out. A source that never gave a line is not reopened: that is a fault of the
        set-up, and should show at once.
        """
        if self._reopen is None or not self._next_number or not self._timeouts.reconnect_s:
            raise error
        if self._gone_since_ns is None:
            log.info("Reopening %s.", self.source.info.name)
            self._gone_since_ns = clock_ns()
            self.trouble = str(error)

        before = self.source.info
        back_off_s = _FIRST_BACK_OFF_S
        last_refusal = ""
        while clock_ns() - self._gone_since_ns < self._timeouts.reconnect_s * 1e9:
            self.alive_ns = clock_ns()
            self.source.close()
            if stopping.wait(back_off_s):
                return
            try:
                self._resume(self._reopen(), before)
                return
            except DeviceError:
                pass
            except InputError as refusal:  # a camera that is still starting up may refuse a setting that it took before
                last_refusal = f" {refusal}"
                self.trouble = str(refusal)
            back_off_s = min(2 * back_off_s, _MAX_BACK_OFF_S)
        timeout = f"It did not come back within {self._timeouts.reconnect_s:g} s."
        raise DeviceError(f"{error} {timeout}{last_refusal}") from error

    def _resume(self, source: Source, before: SourceInfo) -> None:
        """Start a reopened source at the exposure from `before`. Raises EdgehsiError if its lines are not alike."""
        self._use(source)
        now = source.info
        if (now.samples, now.dtype) != (before.samples, before.dtype) or not same_bands(before.bands, now.bands):
            raise EdgehsiError(
                f"{now.name} came back with {now.samples} samples and {now.bands}, but had {before.samples} samples "
                f"and {before.bands}. Check that it is the same instrument, and start again."
            )
        if before.exposure_us and now.exposure_us != before.exposure_us and isinstance(source, HasExposure):
            source.set_exposure(before.exposure_us)
        self.start()

    def _use(self, source: Source) -> None:
        self.source = source
        self.queue = source if isinstance(source, HasQueue) else None
        """The source again, if it has a queue of its own."""

    def _check_silence(self) -> None:
        """Raise DeviceError if nothing has come for longer than the limit plus one exposure."""
        info = self.source.info
        limit_s = info.max_silence_s if self._timeouts.silence_s is None else self._timeouts.silence_s
        if not limit_s:
            return
        exposure_s = (info.exposure_us or 0) / 1e6
        if clock_ns() - self.heard_ns > (limit_s + exposure_s) * 1e9:
            raise DeviceError(
                f"{info.name}: expected lines, but none came for {limit_s:g} s. Check the cable and the trigger "
                "settings, or allow longer pauses with --silence-s."
            )

    def _lose(self, count: int, cause: Loss) -> list[Gap]:
        """Pass over the numbers of lost lines, and return their gap if there are any."""
        if count <= 0:
            return []
        self._next_number += count
        if cause is Loss.LATE:
            self._late_in_a_row += count
        return [Gap(count, cause)]

    def _end_absence(self, since_ns: int, acquired_ns: int) -> list[Gap]:
        """Note that the source is back with a line from `acquired_ns`, and return the gap that its absence left."""
        gaps = self._lose(self._expected_number(acquired_ns) - self._next_number, Loss.DISCONNECTED)
        log.warning("%s is back after %.1f s.", self.source.info.name, (clock_ns() - since_ns) / 1e9)
        self._gone_since_ns = None
        self.trouble = None
        return gaps

    def _expected_number(self, now_ns: int) -> int:
        """Return the number that a line at `now_ns` would have, had the source kept its rate while it was away.

        At least one line counts as lost, so that the break always shows.
        """
        first = self._first_stamp
        last = self.last_stamp
        if first is None or last is None:
            return self._next_number + 1

        # The first lines can come in a burst, so a short span is trusted only if the source states no rate.
        span_ns = last.clock_ns - first.clock_ns
        min_span_ns = _MIN_RATE_SPAN_NS if self.source.info.rate_hz else 0
        rate_hz = self.source.info.rate_hz or 0
        if span_ns > min_span_ns:
            rate_hz = (last.number - first.number) / span_ns * 1e9

        lines_since_last = round((now_ns - last.clock_ns) / 1e9 * rate_hz)
        return max(last.number + lines_since_last, self._next_number + 1)
