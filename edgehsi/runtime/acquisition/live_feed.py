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
_RATE_SPAN_NS = 5_000_000_000
_FIRST_BACK_OFF_S = 0.1
_LONGEST_BACK_OFF_S = 2.0


@dataclass(frozen=True)
class SourceTimeouts:
    max_age_ms: float = 100.0
    silence_s: float | None = None
    """0 allows any pause. None leaves it to the source."""
    reconnect_s: float = 60.0


class LiveFeed:
    def __init__(self, source: Source, reopen: Callable[[], Source] | None, timeouts: SourceTimeouts) -> None:
        self.trouble: str | None = None
        self._looped_ns = clock_ns()
        self._source = source
        self._reopen = reopen
        self._timeouts = timeouts
        self._ring = Ring(source.info, round(timeouts.max_age_ms * 1e6))
        self._calls = CallQueue(source.info.name)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._acquire, name="acquisition", daemon=True)
        self._failure: BaseException | None = None
        self._number = 0
        self._first: Stamp | None = None
        self._last: Stamp | None = None
        self._gone_ns: int | None = None

    @property
    def info(self) -> SourceInfo:
        return self._source.info

    @property
    def is_stalled(self) -> bool:
        return clock_ns() - self._looped_ns > _STALLED_S * 1e9

    def start(self) -> None:
        self._source.start()
        self._looped_ns = clock_ns()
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
            self._thread.join(timeout=10)
        if not self._thread.is_alive():  # closing a driver under a thread that is stuck in it could crash
            self._source.close()

    def _acquire(self) -> None:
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
                self._looped_ns = clock_ns()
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
        limit_s = self.info.max_silence_s if self._timeouts.silence_s is None else self._timeouts.silence_s
        if limit_s and clock_ns() - heard_ns > (limit_s + (self.info.exposure_us or 0) / 1e6) * 1e9:
            raise DeviceError(
                f"{self.info.name}: expected lines, but none came for {limit_s:g} s. Check the cable and the trigger "
                "settings, or allow longer pauses with --silence-s."
            )

    def _lose(self, count: int, cause: Loss) -> None:
        if count > 0:
            self._ring.lose(Gap(count, cause))
            self._number += count

    def _stamp(self, arrival: Arrival) -> Stamp:
        self._lose(arrival.missing_before, Loss.MISSING)
        if self._gone_ns is not None:
            self._lose(self._expected_number(arrival.clock_ns) - self._number, Loss.DISCONNECTED)
            log.warning("%s is back after %.1f s.", self.info.name, (clock_ns() - self._gone_ns) / 1e9)
            self._gone_ns = self.trouble = None
        self._last = Stamp.at(self._number, arrival.clock_ns)
        self._first = self._first or self._last
        self._number += 1
        return self._last

    def _expected_number(self, now_ns: int) -> int:
        """Had the source kept its pace. At least one line counts as lost, so that the break always shows."""
        if self._first is None or self._last is None:
            return self._number + 1
        lines = self._last.number - self._first.number
        span_ns = self._last.clock_ns - self._first.clock_ns
        # The first lines can come in a burst, so a short span is trusted only if the source states no rate.
        is_measured = span_ns > (_RATE_SPAN_NS if self.info.rate_hz else 0)
        rate_hz = lines / span_ns * 1e9 if is_measured else self.info.rate_hz or 0
        return max(self._last.number + round((now_ns - self._last.clock_ns) / 1e9 * rate_hz), self._number + 1)

    def _reconnect(self, error: DeviceError) -> None:
        """A source that never gave a line is not reopened: that is a fault of the set-up, and should show at once."""
        if self._reopen is None or not self._number or not self._timeouts.reconnect_s:
            raise error
        if self._gone_ns is None:
            log.warning("%s Reopening it.", error)
            self._gone_ns, self.trouble = clock_ns(), str(error)
        before = self.info
        back_off_s = _FIRST_BACK_OFF_S
        while clock_ns() - self._gone_ns < self._timeouts.reconnect_s * 1e9:
            self._looped_ns = clock_ns()
            self._source.close()
            if self._stopping.wait(back_off_s):
                return
            with suppress(DeviceError):
                self._resume(self._reopen(), before)
                return
            back_off_s = min(2 * back_off_s, _LONGEST_BACK_OFF_S)
        raise DeviceError(f"{error} It did not come back within {self._timeouts.reconnect_s:g} s.") from error

    def _resume(self, source: Source, before: SourceInfo) -> None:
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
