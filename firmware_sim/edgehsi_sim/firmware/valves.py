"""A valve board, written from docs/valve-board.md."""

import struct
from binascii import crc_hqx
from collections import deque
from collections.abc import Sequence
from heapq import heappop, heappush
from pathlib import Path

from edgehsi.core.line import clock_ns
from edgehsi.sinks.ejector import Pulse
from edgehsi_sim.firmware.board import Board

_VERSION = 1
_SYNC = b"\xa5\x5a"
_WRAP = 1 << 32
_QUEUED_PULSES = 4096
_LONGEST_US = 60_000_000
_BOOT_US = _WRAP - 2_000_000  # its clock wraps soon, so that a host which cannot cope shows it
_FRAME_TIMEOUT_NS = 20_000_000


class ValveTimer:
    """The board's logic, without a port or a clock. Like a hardware timer, it switches exactly on time."""

    def __init__(self, lanes: int, kept_pulses: int | None = None) -> None:
        self.lanes = lanes
        self.history: deque[Pulse] = deque(maxlen=kept_pulses)
        """What the valves really did."""
        self.is_armed = False
        self.fired = self.late = self.refused = self.timeouts = 0
        self._now_ns = self._watchdog_ns = self._deadline_ns = 0
        self._coming: list[tuple[int, int, int]] = []

    def advance(self, now_ns: int) -> None:
        if self.is_armed and now_ns > self._deadline_ns:
            self._run_until(self._deadline_ns)
            self.shut()
            self.timeouts += 1
        self._run_until(now_ns)

    def arm(self, watchdog_ms: float) -> None:
        self.shut()
        self.is_armed, self._watchdog_ns = True, round(watchdog_ms * 1e6)
        self.fired = self.late = self.refused = 0
        self.beat()

    def beat(self) -> None:
        self._deadline_ns = self._now_ns + self._watchdog_ns

    def accept(self, pulses: Sequence[Pulse]) -> None:
        for lane, on_ns, off_ns in pulses:
            is_sound = lane < self.lanes and max(on_ns - self._now_ns, off_ns - on_ns) <= _LONGEST_US * 1000
            if not self.is_armed or not is_sound or len(self._coming) >= _QUEUED_PULSES:
                self.refused += 1
            elif on_ns < self._now_ns:
                self.late += 1
            else:
                heappush(self._coming, (off_ns, on_ns, lane))

    def shut(self) -> None:
        begun = [Pulse(lane, on_ns, self._now_ns) for _, on_ns, lane in self._coming if on_ns < self._now_ns]
        self.history += begun
        self.fired += len(begun)
        self._coming = []
        self.is_armed = False

    @property
    def pending(self) -> int:
        """How many pulses have been accepted and have not ended yet."""
        return len(self._coming)

    def open_lanes(self) -> set[int]:
        return {lane for _, on_ns, lane in list(self._coming) if on_ns <= self._now_ns}

    def _run_until(self, now_ns: int) -> None:
        self._now_ns = now_ns
        while self._coming and self._coming[0][0] <= now_ns:
            off_ns, on_ns, lane = heappop(self._coming)
            self.history.append(Pulse(lane, on_ns, off_ns))
            self.fired += 1


class ValveFirmware(Board):
    scheme = "valves"

    def __init__(self, path: Path, baud: int = 921_600, lanes: int = 64, kept_pulses: int | None = 1000) -> None:
        super().__init__(path, baud)
        self.timer = ValveTimer(lanes, kept_pulses)
        self.bad_frames = 0
        self._booted_ns = self._heard_ns = self._left_bytes = 0

    def power_on(self) -> None:
        self.timer.shut()
        self._booted_ns = clock_ns()

    def summary(self) -> str:
        timer = self.timer
        return (
            f"{timer.fired} pulses fired, {timer.late} late and {timer.refused} refused since it was last armed; "
            f"{timer.timeouts} lost heartbeats; {len(timer.open_lanes())} valves open"
        )

    def handle(self, received: bytearray) -> None:
        now_ns = clock_ns()
        self.timer.advance(now_ns)
        if len(received) != self._left_bytes:
            self._heard_ns = now_ns
        while received:
            size = received[3] + 6 if len(received) > 3 else 6
            if _SYNC.startswith(received[:2]):
                if len(received) < size and now_ns - self._heard_ns < _FRAME_TIMEOUT_NS:
                    break
                body = bytes(received[2 : size - 2])
                if received[size - 2 : size] == _checksum(body):
                    del received[:size]
                    self._obey(body[:1], body[2:], now_ns)
                    continue
                self.bad_frames += 1
            del received[0]
        self._left_bytes = len(received)

    def _obey(self, kind: bytes, payload: bytes, now_ns: int) -> None:
        timer = self.timer
        clock_us = (now_ns - self._booted_ns) // 1000 + _BOOT_US
        if kind == b"H" and len(payload) == 3:
            version, watchdog_ms = struct.unpack("<BH", payload)
            timer.shut()
            if version == _VERSION:
                timer.arm(watchdog_ms)
                self.bad_frames = 0
            self._reply(b"I", struct.pack("<BH", _VERSION, timer.lanes))
        elif kind == b"B" and len(payload) == 2:
            timer.beat()
            counts = (count % _WRAP for count in (timer.fired, timer.late, timer.refused, self.bad_frames))
            self._reply(b"S", payload + struct.pack("<IBIIII", clock_us % _WRAP, timer.is_armed, *counts))
        elif kind == b"P" and len(payload) % 12 == 0:
            for first, count, on_us, length_us in struct.iter_unpack("<HHII", payload):
                ahead_us = (on_us - clock_us + _WRAP // 2) % _WRAP - _WRAP // 2
                on_ns = self._booted_ns + (clock_us + ahead_us - _BOOT_US) * 1000
                timer.accept([Pulse(lane, on_ns, on_ns + length_us * 1000) for lane in range(first, first + count)])
        elif kind == b"C":
            timer.shut()
        elif kind in (b"H", b"B", b"P"):
            self.bad_frames += 1

    def _reply(self, kind: bytes, payload: bytes) -> None:
        body = kind + bytes([len(payload)]) + payload
        self.send_frame(_SYNC + body + _checksum(body))


def _checksum(body: bytes) -> bytes:
    return struct.pack("<H", crc_hqx(body, 0xFFFF))
