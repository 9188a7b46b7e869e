"""`valves://`: a serial valve board that is told each pulse ahead of time, in its own clock.

A board fires only while it is armed, which a hello does. From then on it needs a regular heartbeat (a "beat"), or its
watchdog closes every valve and disarms it. The status that answers each beat holds the board's clock and its counts
of pulses. docs/valve-board.md defines the protocol.
"""

import threading
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from pydantic import Field

from edgehsi.core.alarms import Alarm, AlarmKind, CounterAlarm
from edgehsi.plugins import Address, DeviceError, EdgehsiError, InputError, Pulse, Vitals, clock_ns, parse_settings
from edgehsi_drivers import valve_frames as frames
from edgehsi_drivers.board_clock import BoardClock
from edgehsi_drivers.serial_port import PortSettings, SerialPort

_BEAT_INTERVAL_NS = 50_000_000
_FIRST_BEATS = 4  # to learn the board's clock before any pulse is sent
_RATE_ROUNDS = 4  # of such beats at the start, a beat's interval apart, to learn its rate too
_REOPEN_INTERVAL_S = 0.25
_MAX_QUEUED_PULSES = 16_384

# The board's counters, in the order of its status. Each pulse that reaches it ends in one of the first three.
_PULSE_OUTCOMES = ("fired", "late", "refused")
_COUNTERS = (*_PULSE_OUTCOMES, "bad_frames")
# The counters that raise an alarm when they grow, each with its words for the alarm.
_ALARM_CAUSES = {
    "late": "they came late",
    "refused": "the board refused them",
    "bad_frames": "frames were damaged",
    "unsent": "they could not be sent",
    "unconfirmed": "the board was disarmed",
}


class ValveSettings(PortSettings):
    """The options of a `valves://` URL."""

    baud: int = Field(921_600, ge=9600, le=12_000_000)
    watchdog_ms: int = Field(250, ge=150, le=65_535)
    """The board closes every valve after this long without a beat."""


class ValveBoard:
    """An `Ejector` for a valve board.

    After `start`, one thread of its own does all the talking, so `fire` only queues pulses and never waits. If the
    board is lost, that thread keeps reopening the port, and `trouble` says why nothing is ejected.
    """

    def __init__(self, address: Address) -> None:
        self._address = address
        self._settings = parse_settings(ValveSettings, address.options, address)
        self._port = SerialPort(address, self._settings)
        self._lanes = 0
        self._vitals = Vitals()

        self._queued: deque[Pulse] = deque()
        self._wake = threading.Event()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="valve board", daemon=True)

        self._is_armed = False
        self._must_close = False  # set by `cancel`, for the thread to act on
        self._was_closed = False  # by `cancel`, and not armed again yet
        self._clock = BoardClock()
        self._token = 0  # numbers the beats, so that a status can be matched to its beat
        self._last_beat_ns = 0  # when the last beat that was answered was sent

        self._sent = 0
        self._unsent = 0
        self._overflowed = 0  # apart from `_unsent`, because another thread writes it
        self._unconfirmed = 0
        self._cancelled = 0
        self._counts = Counter(dict.fromkeys(_COUNTERS, 0))  # totals, which outlast the board's resets
        self._board_counts: Sequence[int] = (0,) * len(_COUNTERS)  # as in its last status
        self._failure: str | None = None
        self._has_risen = {name: CounterAlarm() for name in _ALARM_CAUSES}

    def start(self, lanes: int, vitals: Vitals) -> None:
        self._lanes = lanes
        self._vitals = vitals
        self._arm()
        for _ in range(_RATE_ROUNDS):
            self._stopping.wait(_BEAT_INTERVAL_NS / 1e9)
            for _ in range(_FIRST_BEATS):
                self._beat()
        self._thread.start()

    @property
    def is_connected(self) -> bool:
        """Whether the board answers."""
        return self._failure is None

    def fire(self, pulses: Sequence[Pulse]) -> None:
        if len(self._queued) > _MAX_QUEUED_PULSES:
            self._overflowed += len(pulses)
        else:
            self._queued.extend(pulses)
            self._wake.set()

    def cancel(self) -> None:
        """Close every valve and drop the pulses to come. The board is armed again straight afterwards."""
        self._queued = deque()
        self._must_close = True
        self._wake.set()

    def shut(self) -> None:
        self._stopping.set()
        self._wake.set()

    def trouble(self) -> str | None:
        facts = self.facts()
        recent = [name for name, has_risen in self._has_risen.items() if has_risen(facts[name])]
        if self._failure is None and recent:
            causes = ", ".join(_ALARM_CAUSES[name] for name in recent)
            text = f"{self._address}: some pulses did not reach their valves: {causes}. Check the cable and the load."
            return Alarm(AlarmKind.OUTPUT_FAULT, text, self._address)
        return self._failure and Alarm(AlarmKind.OUTPUT_AWAY, self._failure, self._address)

    def facts(self) -> Mapping[str, Any]:
        return {
            "url": str(self._address),
            **self._counts,
            "unsent": self._unsent + self._overflowed,
            "unconfirmed": self._unconfirmed,
            "clock_ppm": float(round((self._clock.rate - 1) * 1e6)),
        }

    def close(self) -> None:
        self.shut()
        if self._thread.is_alive():
            self._thread.join(timeout=10)
        self._shut_port()

    def _run(self) -> None:
        """Serve the board until `shut`, reopening its port after each failure. This is the thread's whole life."""
        try:
            while not self._stopping.is_set():
                try:
                    self._serve()
                except EdgehsiError as error:
                    if not self._stopping.is_set():
                        self._failure = self._failure or f"{error} Nothing is ejected until it is back."
                        self._reopen()
        finally:
            self._shut_port()

    def _serve(self) -> None:
        """Send beats and pulses, but only while the engine is alive. If it stalls, the watchdog closes the valves."""
        next_beat_ns = clock_ns()
        while not self._stopping.is_set():
            self._wake.clear()
            self._close_if_asked()
            if not self._vitals.is_alive:
                next_beat_ns = clock_ns()
                self._wake.wait(_BEAT_INTERVAL_NS / 1e9)  # whatever wakes us, a beat comes before the next pulse
                continue

            if clock_ns() >= next_beat_ns or self._was_closed:
                next_beat_ns = clock_ns() + _BEAT_INTERVAL_NS
                if self._is_armed:
                    self._beat()
                if self._was_closed:  # perhaps during that beat. A hello would zero counts that we have not seen yet
                    self._beat()
                if not self._is_armed:  # its watchdog ran out, or it was reset or reopened
                    self._arm()
                self._failure = None
            self._send_pulses()
            self._wake.wait(max(next_beat_ns - clock_ns(), 0) / 1e9)

    def _close_if_asked(self) -> None:
        if self._must_close:
            self._must_close = False
            self._was_closed = True
            self._is_armed = False
            self._port.write(frames.frame(frames.CLOSE_KIND))

    def _reopen(self) -> None:
        """Close the port, and try to open it again until that works or `shut` is called. Pulses go unsent meanwhile."""
        self._shut_port()
        self._write_off_pulses()
        while not self._stopping.wait(_REOPEN_INTERVAL_S):
            self._unsent += len(self._take_queued())
            with suppress(EdgehsiError):
                self._port = SerialPort(self._address, self._settings)
                return

    def _shut_port(self) -> None:
        """Tell the board to close every valve, if it can still be reached, and close the port."""
        self._is_armed = False
        with suppress(DeviceError):
            self._port.write(frames.frame(frames.CLOSE_KIND))
        self._port.close()

    def _write_off_pulses(self) -> None:
        """Account for the pulses not yet reported on, since a board that is disarmed forgets its queue."""
        reported = sum(self._counts[name] for name in _PULSE_OUTCOMES)
        forgotten = max(self._sent - reported - self._unconfirmed - self._cancelled, 0)
        if self._was_closed:
            self._cancelled += forgotten
        else:
            self._unconfirmed += forgotten
        self._was_closed = False

    def _arm(self) -> None:
        """Say hello, and learn the board's clock. Raises InputError for another protocol version or too few valves."""
        self._is_armed = False
        self._write_off_pulses()

        hello = frames.frame(frames.HELLO_KIND, frames.HELLO.pack(frames.VERSION, self._settings.watchdog_ms))
        reply, _ = self._ask(lambda: hello, lambda kind, _: kind == frames.INFO_KIND)
        version, lanes = frames.INFO.unpack(reply)
        if version != frames.VERSION:
            raise InputError(
                f"{self._address}: expected protocol version {frames.VERSION}, but the board speaks {version}. "
                "Update edgehsi or the firmware."
            )
        if lanes < self._lanes:
            raise InputError(f"{self._address}: the board has {lanes} valves, but eject.lanes is {self._lanes}.")

        self._board_counts = (0,) * len(_COUNTERS)
        for _ in range(_FIRST_BEATS):
            self._beat()
        self._is_armed = not self._was_closed  # as it may have been meanwhile

    def _beat(self) -> None:
        """Send a beat, and take the board's clock, state and counters from its status."""

        def make_request() -> bytes:
            self._token = (self._token + 1) % (1 << 16)
            return frames.frame(frames.BEAT_KIND, frames.BEAT.pack(self._token))

        def is_reply(kind: bytes, payload: bytes) -> bool:
            return kind == frames.STATUS_KIND and payload.startswith(frames.BEAT.pack(self._token))

        reply, sent_ns = self._ask(make_request, is_reply)
        trip_ns = clock_ns() - sent_ns
        _, clock_us, is_armed, *counts = frames.STATUS.unpack(reply)

        # The board read its clock when the beat arrived. That is half-way through the round trip, once the time for
        # the status's extra bytes has been taken off.
        extra_bytes_ns = self._port.transfer_time_s(frames.STATUS.size - frames.BEAT.size) * 1e9
        outward_ns = max(round(trip_ns - extra_bytes_ns), 0) // 2
        self._clock.add(sent_ns + outward_ns, clock_us, trip_ns)

        self._is_armed = self._is_armed and bool(is_armed)
        self._last_beat_ns = sent_ns
        for name, count, before in zip(_COUNTERS, counts, self._board_counts, strict=True):
            if is_armed or count >= before:  # a board that was reset counts from 0
                self._counts[name] += (count - before) % (1 << 32)
        self._board_counts = counts

    def _ask(self, make_request: Callable[[], bytes], is_reply: Callable[[bytes, bytes], bool]) -> tuple[bytes, int]:
        """Send a request, and return the payload of its reply and when the request was sent.

        While it waits, it goes on sending pulses, and asks anew whenever two beats' time has passed. Raises DeviceError
        if there is no reply by the timeout, or by the time that `shut` is called.
        """
        deadline_ns = self._port.deadline_ns()
        sent_ns = None
        while True:
            if sent_ns is None or clock_ns() - sent_ns > 2 * _BEAT_INTERVAL_NS:
                request = make_request()
                sent_ns = clock_ns()
                self._port.write(request)

            # Decided before reading, so that a pause of our own is not blamed on the board.
            is_last_try = clock_ns() > deadline_ns or self._stopping.is_set()
            self._port.receive()
            for kind, payload in frames.take_replies(self._port.received):
                if is_reply(kind, payload):
                    return payload, sent_ns
            if is_last_try:
                raise self._port.no_answer_error("a valve board's reply")
            self._send_pulses()

    def _send_pulses(self) -> None:
        """Send the queued pulses, unless the board may be disarmed or we are stopping. They then stay queued."""
        self._close_if_asked()
        may_have_timed_out = clock_ns() - self._last_beat_ns > self._settings.watchdog_ms * 1_000_000
        if not self._is_armed or may_have_timed_out or self._stopping.is_set():
            return
        pulses = self._take_queued()
        if not pulses:
            return

        try:
            self._port.write(frames.pulse_frames(pulses, self._clock.board_ns))
        except DeviceError:
            self._unsent += len(pulses)
            raise
        self._sent += len(pulses)

    def _take_queued(self) -> list[Pulse]:
        """Take the queued pulses one by one, so that none is lost if `fire` adds more meanwhile."""
        queued = self._queued  # `cancel` may put another in its place
        return [queued.popleft() for _ in range(len(queued))]


def open_ejector(address: Address) -> ValveBoard:
    """Open the port at a `valves://` address. The board is not armed until `start`."""
    return ValveBoard(address)
