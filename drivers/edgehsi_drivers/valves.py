"""`valves://`: a serial board that is told each pulse ahead of time, in its own clock."""

import threading
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from pydantic import Field

from edgehsi.core.alarms import RecentRise
from edgehsi.plugins import Address, DeviceError, EdgehsiError, InputError, Pulse, Vitals, clock_ns, parse_settings
from edgehsi_drivers import valve_frames as frames
from edgehsi_drivers.serial_port import PortSettings, SerialPort

_BEAT_NS = 50_000_000
_BEATS_FOR_CLOCK = 16  # under a second, in which a crystal drifts by some tens of microseconds
_FIRST_BEATS = 4
_REOPEN_S = 0.25
_QUEUED_PULSES = 16_384
_FATES = ("fired", "late", "refused")
_COUNTERS = (*_FATES, "bad_frames")
_TROUBLES = {
    "late": "they came late",
    "refused": "the board refused them",
    "bad_frames": "frames were damaged",
    "unsent": "they could not be sent",
    "unconfirmed": "the board was disarmed",
}


class ValveSettings(PortSettings):
    baud: int = Field(921_600, ge=9600, le=12_000_000)
    watchdog_ms: int = Field(250, ge=150, le=65_535)


class ValveBoard:
    """After `start`, one thread of its own does all the talking."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._settings = parse_settings(ValveSettings, address.options, address)
        self._port = SerialPort(address, self._settings)
        self._lanes = 0
        self._vitals = Vitals()
        self._waiting: deque[Pulse] = deque()
        self._wake = threading.Event()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="valve board", daemon=True)
        self._offsets: deque[tuple[int, int]] = deque(maxlen=_BEATS_FOR_CLOCK)
        """Each beat's round trip, and the board's clock less ours, in ns."""
        self._token = self._beaten_ns = 0
        self._overflowed = 0  # apart from `_unsent`, because another thread writes it
        self._sent = self._unsent = self._unconfirmed = 0
        self._is_armed = False
        self._counts = Counter(dict.fromkeys(_COUNTERS, 0))
        self._board_counts: Sequence[int] = (0,) * len(_COUNTERS)
        self._trouble: str | None = None
        self._has_risen = {name: RecentRise() for name in _TROUBLES}

    def start(self, lanes: int, vitals: Vitals) -> None:
        self._lanes = lanes
        self._vitals = vitals
        self._arm()
        self._thread.start()

    def fire(self, pulses: Sequence[Pulse]) -> None:
        if len(self._waiting) > _QUEUED_PULSES:
            self._overflowed += len(pulses)
        else:
            self._waiting.extend(pulses)
            self._wake.set()

    def shut(self) -> None:
        self._stopping.set()
        self._wake.set()

    def trouble(self) -> str | None:
        facts = self.facts()
        recent = [name for name, has_risen in self._has_risen.items() if has_risen(facts[name])]
        if self._trouble is None and recent:  # without the counts, so that it stays one alarm while they grow
            causes = ", ".join(_TROUBLES[name] for name in recent)
            return f"{self._address}: some pulses did not reach their valves: {causes}. Check the cable and the load."
        return self._trouble

    def facts(self) -> Mapping[str, Any]:
        unsent = self._unsent + self._overflowed
        return {"url": str(self._address), **self._counts, "unsent": unsent, "unconfirmed": self._unconfirmed}

    def close(self) -> None:
        self.shut()
        if self._thread.is_alive():
            self._thread.join(timeout=10)
        self._shut_port()

    def _run(self) -> None:
        try:
            while not self._stopping.is_set():
                try:
                    self._serve()
                except EdgehsiError as error:
                    if not self._stopping.is_set():
                        self._trouble = self._trouble or f"{error} Nothing is ejected until it is back."
                        self._reopen()
        finally:
            self._shut_port()

    def _serve(self) -> None:
        beat_ns = clock_ns()
        while not self._stopping.is_set():
            self._wake.clear()
            if not self._vitals.is_alive:
                beat_ns = clock_ns()
                self._wake.wait(_BEAT_NS / 1e9)  # whatever wakes us, a beat comes before the next pulse
                continue
            if clock_ns() >= beat_ns:
                beat_ns = clock_ns() + _BEAT_NS
                if self._is_armed:
                    self._beat()
                if not self._is_armed:  # its watchdog ran out, or it was reset or reopened
                    self._arm()
                self._trouble = None
            self._send_pulses()
            self._wake.wait(max(beat_ns - clock_ns(), 0) / 1e9)

    def _reopen(self) -> None:
        self._shut_port()
        self._write_off_pulses()
        while not self._stopping.wait(_REOPEN_S):
            self._unsent += len(self._take_waiting())
            with suppress(EdgehsiError):
                self._port = SerialPort(self._address, self._settings)
                return

    def _shut_port(self) -> None:
        self._is_armed = False
        with suppress(DeviceError):
            self._port.write(frames.frame(b"C"))
        self._port.close()

    def _write_off_pulses(self) -> None:
        """A board that is disarmed forgets its queue, so it will never report on the pulses still owed."""
        self._unconfirmed = max(self._unconfirmed, self._sent - sum(self._counts[name] for name in _FATES))

    def _arm(self) -> None:
        self._is_armed = False
        self._write_off_pulses()
        hello = frames.frame(b"H", frames.HELLO.pack(frames.VERSION, self._settings.watchdog_ms))
        version, lanes = frames.INFO.unpack(self._ask(lambda: hello, lambda kind, _: kind == b"I")[0])
        if version != frames.VERSION:
            raise InputError(
                f"{self._address}: expected protocol version {frames.VERSION}, but the board speaks {version}. "
                "Update edgehsi or the firmware."
            )
        if lanes < self._lanes:
            raise InputError(f"{self._address}: the board has {lanes} valves, but eject.lanes is {self._lanes}.")
        self._offsets.clear()
        self._board_counts = (0,) * len(_COUNTERS)
        for _ in range(_FIRST_BEATS):
            self._beat()
        self._is_armed = True

    def _beat(self) -> None:
        def request() -> bytes:
            self._token = (self._token + 1) % (1 << 16)
            return frames.frame(b"B", frames.BEAT.pack(self._token))

        reply, sent_ns = self._ask(
            request, lambda kind, data: kind == b"S" and data[:2] == frames.BEAT.pack(self._token)
        )
        trip_ns = clock_ns() - sent_ns
        _, clock_us, is_armed, *counts = frames.STATUS.unpack(reply)
        longer_reply_ns = self._port.wire_s(frames.STATUS.size - frames.BEAT.size) * 1e9
        self._offsets.append((trip_ns, clock_us * 1000 - sent_ns - max(round(trip_ns - longer_reply_ns), 0) // 2))
        self._is_armed = self._is_armed and bool(is_armed)
        self._beaten_ns = sent_ns
        for name, count, before in zip(_COUNTERS, counts, self._board_counts, strict=True):
            if is_armed or count >= before:  # a board that was reset counts from 0
                self._counts[name] += (count - before) % (1 << 32)
        self._board_counts = counts

    def _ask(self, request: Callable[[], bytes], is_reply: Callable[[bytes, bytes], bool]) -> tuple[bytes, int]:
        """The reply, and when it was asked for. Asks anew at each beat, and sends pulses meanwhile."""
        deadline_ns = self._port.deadline_ns()
        sent_ns = None
        while True:
            if sent_ns is None or clock_ns() - sent_ns > 2 * _BEAT_NS:
                asking = request()
                sent_ns = clock_ns()
                self._port.write(asking)
            is_last_look = clock_ns() > deadline_ns or self._stopping.is_set()
            self._port.receive()
            for kind, payload in frames.take_replies(self._port.received):
                if is_reply(kind, payload):
                    return payload, sent_ns
            if is_last_look:
                raise self._port.no_answer("a valve board's reply")
            self._send_pulses()

    def _send_pulses(self) -> None:
        may_have_timed_out = clock_ns() - self._beaten_ns > self._settings.watchdog_ms * 1_000_000
        if (
            self._is_armed
            and not may_have_timed_out
            and not self._stopping.is_set()
            and (pulses := self._take_waiting())
        ):
            try:
                # The beat with the shortest round trip was held up least, so it tells the board's clock best.
                self._port.write(frames.pulse_frames(pulses, min(self._offsets)[1]))
            except DeviceError:
                self._unsent += len(pulses)
                raise
            self._sent += len(pulses)

    def _take_waiting(self) -> list[Pulse]:
        return [self._waiting.popleft() for _ in range(len(self._waiting))]


def open_ejector(address: Address) -> ValveBoard:
    return ValveBoard(address)
