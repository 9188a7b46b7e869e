"""A source that cannot wait: its own thread reads it into the ring, and reopens it when it vanishes."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from edgehsi.core.errors import DeviceError, EdgehsiError
from edgehsi.core.line import Gap, Line, Loss, Stamp, clock_ns
from edgehsi.core.resampling import same_bands
from edgehsi.core.source import Arrival, HasExposure, Source, SourceInfo
from edgehsi.runtime.acquisition.feed import ResultT
from edgehsi.runtime.acquisition.ring import Delivery, Ring
from edgehsi.runtime.call_queue import CallQueue

log = logging.getLogger(__name__)

_READ_TIMEOUT_S = 0.05
_STALLED_S = 30
_CLOSE_TIMEOUT_S = 10
_MIN_RATE_SPAN_NS = 5_000_000_000
_FIRST_BACK_OFF_S = 0.1
_MAX_BACK_OFF_S = 2.0


@dataclass(frozen=True)
class SourceTimeouts:
    """How long a live feed waits for the engine and for the source."""

    max_age_ms: float = 100.0
    """A line that has waited longer than this for the engine is dropped as late."""
    silence_s: float | None = None
    """A source that is silent for longer counts as gone. 0 allows any pause, and None leaves it to the source."""
    reconnect_s: float = 60.0
    """How long to keep reopening a source that has gone. With 0, it is never reopened."""


class LiveFeed:
    """The feed for a source that cannot wait. Once it is started, a thread of its own reads the source into a ring.

    After a DeviceError the source is closed, and `reopen` is tried until it gives a new one. The lines that would have
    come meanwhile are counted as lost. If `reopen` is None, the error ends the run.
    """

    def __init__(self, source: Source, reopen: Callable[[], Source] | None, timeouts: SourceTimeouts) -> None:
        self.trouble: str | None = None
        self._alive_ns = clock_ns()
        """When the acquisition thread last went round its loop."""
        self._source = source
        self._reopen = reopen
        self._timeouts = timeouts
        self._ring = Ring(source.info, round(timeouts.max_age_ms * 1e6))
        self._calls = CallQueue(source.info.name)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._acquire, name="acquisition", daemon=True)
        self._failure: BaseException | None = None
        self._next_number = 0
        self._first_stamp: Stamp | None = None
        self._last_stamp: Stamp | None = None
        self._gone_since_ns: int | None = None
        """When the source vanished, until it gives a line again."""

    @property
    def info(self) -> SourceInfo:
        return self._source.info

    @property
    def is_stalled(self) -> bool:
        return clock_ns() - self._alive_ns > _STALLED_S * 1e9

    def start(self) -> None:
        self._source.start()
        self._alive_ns = clock_ns()
        self._thread.start()

    def take(self, timeout_s: float) -> Delivery:
        try:
            return self._ring.take(timeout_s)
        except EOFError:
            if self._failure is not None:
                raise self._failure from self._failure.__cause__
            raise

    def stop(self) -> None:
        self._stopping.set()

    def with_source(self, action: Callable[[Source], ResultT]) -> ResultT:
        if self.trouble:
            raise DeviceError(self.trouble)
        return self._calls.ask(lambda: action(self._source))

    def close(self) -> None:
        self.stop()
        if self._thread.is_alive():
            self._thread.join(timeout=_CLOSE_TIMEOUT_S)
        if not self._thread.is_alive():  # closing a driver under a thread that is stuck in it could crash
            self._source.close()

    def _acquire(self) -> None:
        """The acquisition thread. An error that ends it is kept for `take` to raise after the last line."""
        try:
            while not self._stopping.is_set():
                try:
                    self._read_until_stopped()
                except DeviceError as error:
                    self._reconnect(error)
        except EOFError:
            pass
        except BaseException as error:
            self._failure = error
        finally:
            self._calls.close()
            self._ring.close()
            self._source.close()  # at once, because a stage may still be moving

    def _read_until_stopped(self) -> None:
        slot = self._ring.claim()
        heard_ns = clock_ns()
        try:
            while not self._stopping.is_set():
                self._alive_ns = clock_ns()
                self._calls.run_waiting()
                event = self._source.read(slot, _READ_TIMEOUT_S)
                if event is None:
                    self._check_silence(heard_ns)
                    continue
                heard_ns = clock_ns()
                if isinstance(event, Gap):
                    self._lose(event.count, event.cause)
                else:
                    self._ring.put(Line(slot, self._stamp(event)))
                    slot = self._ring.claim()
        finally:
            self._ring.give_back(slot)

    def _check_silence(self, heard_ns: int) -> None:
        """Raise DeviceError if nothing has come since `heard_ns` for longer than the limit plus one exposure."""
        limit_s = self.info.max_silence_s if self._timeouts.silence_s is None else self._timeouts.silence_s
        if not limit_s:
            return
        exposure_s = (self.info.exposure_us or 0) / 1e6
        if clock_ns() - heard_ns > (limit_s + exposure_s) * 1e9:
            raise DeviceError(
                f"{self.info.name}: expected lines, but none came for {limit_s:g} s. Check the cable and the trigger "
                "settings, or allow longer pauses with --silence-s."
            )

    def _lose(self, count: int, cause: Loss) -> None:
        if count > 0:
            self._ring.lose(Gap(count, cause))
            self._next_number += count

    def _stamp(self, arrival: Arrival) -> Stamp:
        """Number a line that has arrived, after counting those that were lost before it."""
        self._lose(arrival.missing_before, Loss.MISSING)
        if self._gone_since_ns is not None:
            self._lose(self._expected_number(arrival.clock_ns) - self._next_number, Loss.DISCONNECTED)
            log.warning("%s is back after %.1f s.", self.info.name, (clock_ns() - self._gone_since_ns) / 1e9)
            self._gone_since_ns = None
            self.trouble = None

        self._last_stamp = Stamp.at(self._next_number, arrival.clock_ns)
        self._first_stamp = self._first_stamp or self._last_stamp
        self._next_number += 1
        return self._last_stamp

    def _expected_number(self, now_ns: int) -> int:
        """Return the number that a line at `now_ns` would have, had the source kept its rate while it was away.

        At least one line counts as lost, so that the break always shows.
        """
        first = self._first_stamp
        last = self._last_stamp
        if first is None or last is None:
            return self._next_number + 1

        # The first lines can come in a burst, so a short span is trusted only if the source states no rate.
        span_ns = last.clock_ns - first.clock_ns
        min_span_ns = _MIN_RATE_SPAN_NS if self.info.rate_hz else 0
        rate_hz = self.info.rate_hz or 0
        if span_ns > min_span_ns:
            rate_hz = (last.number - first.number) / span_ns * 1e9

        lines_since_last = round((now_ns - last.clock_ns) / 1e9 * rate_hz)
        return max(last.number + lines_since_last, self._next_number + 1)

    def _reconnect(self, error: DeviceError) -> None:
        """Keep reopening the source, at growing intervals, until it is back or the feed stops. Raise if time runs out.

        A source that never gave a line is not reopened: that is a fault of the set-up, and should show at once.
        """
        if self._reopen is None or not self._next_number or not self._timeouts.reconnect_s:
            raise error
        if self._gone_since_ns is None:
            log.warning("%s Reopening it.", error)
            self._gone_since_ns = clock_ns()
            self.trouble = str(error)

        before = self.info
        back_off_s = _FIRST_BACK_OFF_S
        while clock_ns() - self._gone_since_ns < self._timeouts.reconnect_s * 1e9:
            self._alive_ns = clock_ns()
            self._source.close()
            if self._stopping.wait(back_off_s):
                return
            with suppress(DeviceError):
                self._resume(self._reopen(), before)
                return
            back_off_s = min(2 * back_off_s, _MAX_BACK_OFF_S)
        raise DeviceError(f"{error} It did not come back within {self._timeouts.reconnect_s:g} s.") from error

    def _resume(self, source: Source, before: SourceInfo) -> None:
        """Start a reopened source at the exposure from `before`. Raises EdgehsiError if its lines are not alike."""
        self._source = source
        now = source.info
        if (now.samples, now.dtype) != (before.samples, before.dtype) or not same_bands(before.bands, now.bands):
            raise EdgehsiError(
                f"{now.name} came back with {now.samples} samples and {now.bands}, but had {before.samples} samples "
                f"and {before.bands}. Check that it is the same instrument, and start again."
            )
        if before.exposure_us and now.exposure_us != before.exposure_us and isinstance(source, HasExposure):
            source.set_exposure(before.exposure_us)
        source.start()
