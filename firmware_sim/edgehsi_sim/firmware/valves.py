"""A valve board, written from docs/valve-board.md.

A frame in either direction is

    A5 5A | kind (1 byte) | length (1 byte) | payload | CRC (2 bytes)
"""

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
_LENGTH_OFFSET = 3
_CRC_BYTES = 2
_OVERHEAD_BYTES = 6  # all of a frame but its payload
_FRAME_TIMEOUT_NS = 20_000_000

# Kinds of frame from the host
_HELLO = b"H"
_BEAT = b"B"
_PULSES = b"P"
_CLOSE = b"C"
# Kinds of frame from the board
_INFO = b"I"
_STATUS = b"S"

_HELLO_PAYLOAD = struct.Struct("<BH")  # version, watchdog_ms
_TOKEN_BYTES = 2  # a beat's payload
_PULSE_ENTRY = struct.Struct("<HHII")  # first lane, lanes, on_us, length_us
_PULSES_BYTES = range(_PULSE_ENTRY.size, 21 * _PULSE_ENTRY.size, _PULSE_ENTRY.size)  # 1 to 20 entries

_MAX_QUEUED_PULSES = 4096
_MAX_PULSE_NS = 60_000_000_000  # both how long a pulse may last, and how far ahead it may start
_WRAP = 1 << 32
_BOOT_US = _WRAP - 2_000_000  # its clock wraps soon, so that a host which cannot cope shows it


class ValveTimer:
    """The board's logic, without a port or a clock. Like a hardware timer, it switches exactly on time.

    Time moves only in `advance`, and every other method acts at the time last given to that. The timer starts
    disarmed. `arm` arms it, and it stays so until `shut`, or until its watchdog runs out for want of a `beat`.

    Since it was last armed, `fired` counts the pulses that have ended, `late` those whose start had passed when they
    came, and `refused` those that it could not take. `timeouts` counts every time that the watchdog has run out.
    """

    def __init__(self, lanes: int, kept_pulses: int | None = None) -> None:
        self.lanes = lanes
        self.history: deque[Pulse] = deque(maxlen=kept_pulses)
        """What the valves really did: the last `kept_pulses` pulses to have ended, or with None all of them."""
        self.is_armed = False
        self.fired = 0
        self.late = 0
        self.refused = 0
        self.timeouts = 0
        self._now_ns = 0
        self._watchdog_ns = 0
        self._deadline_ns = 0
        self._queue: list[tuple[int, int, int]] = []  # a heap of (off_ns, on_ns, lane), so the first to end is first

    def advance(self, now_ns: int) -> None:
        """Move time on to `now_ns`. If the watchdog ran out on the way, the valves close at that moment."""
        if self.is_armed and now_ns > self._deadline_ns:
            self._run_until(self._deadline_ns)
            self.shut()
            self.timeouts += 1
        self._run_until(now_ns)

    def arm(self, watchdog_ms: float) -> None:
        """Close every valve, zero the counts of pulses, and accept pulses until `watchdog_ms` pass without a beat."""
        self.shut()
        self.is_armed = True
        self._watchdog_ns = round(watchdog_ms * 1e6)
        self.fired = 0
        self.late = 0
        self.refused = 0
        self.beat()

    def beat(self) -> None:
        """Restart the watchdog. This does not arm the timer."""
        self._deadline_ns = self._now_ns + self._watchdog_ns

    def accept(self, pulses: Sequence[Pulse]) -> None:
        """Queue each pulse, or count it as refused or late, in which case it never fires."""
        for lane, on_ns, off_ns in pulses:
            ahead_ns = on_ns - self._now_ns
            length_ns = off_ns - on_ns
            is_valid = lane < self.lanes and ahead_ns <= _MAX_PULSE_NS and length_ns <= _MAX_PULSE_NS
            if not self.is_armed or not is_valid or len(self._queue) >= _MAX_QUEUED_PULSES:
                self.refused += 1
            elif on_ns < self._now_ns:
                self.late += 1
            else:
                heappush(self._queue, (off_ns, on_ns, lane))

    def shut(self) -> None:
        """Close every valve, empty the queue and disarm. A pulse that had begun is cut short, and counts as fired."""
        begun = [Pulse(lane, on_ns, self._now_ns) for _, on_ns, lane in self._queue if on_ns < self._now_ns]
        self.history += begun
        self.fired += len(begun)
        self._queue = []
        self.is_armed = False

    @property
    def pending(self) -> int:
        """How many pulses have been accepted and have not ended yet."""
        return len(self._queue)

    def open_lanes(self) -> set[int]:
        """Return the lanes whose valves are open. This may be called from another thread."""
        queued = list(self._queue)  # a copy, since the board's thread may change the queue
        return {lane for _, on_ns, lane in queued if on_ns <= self._now_ns}

    def _run_until(self, now_ns: int) -> None:
        """Set the time, and move the pulses that have ended by then from the queue to the history."""
        self._now_ns = now_ns
        while self._queue and self._queue[0][0] <= now_ns:
            off_ns, on_ns, lane = heappop(self._queue)
            self.history.append(Pulse(lane, on_ns, off_ns))
            self.fired += 1


class ValveFirmware(Board):
    """A `ValveTimer` behind a serial port. Every reply counts as a frame, and so can meet a fault.

    `timer` runs on `clock_ns`, so that its history can be compared with the host's pulses. On the wire, times are on
    the board's own clock, which counts microseconds in 32 bits, and runs fast by the share `clock_error`.
    """

    scheme = "valves"

    def __init__(
        self, path: Path, baud: int = 921_600, lanes: int = 64, kept_pulses: int | None = 1000, clock_error: float = 0.0
    ) -> None:
        super().__init__(path, baud)
        self._tick_ns = 1000 / (1 + clock_error)
        """How long one of the board's microseconds really is."""
        self.timer = ValveTimer(lanes, kept_pulses)
        self.bad_frames = 0
        """The frames that were damaged or had the wrong length, since the board was last armed."""
        self._booted_ns = 0
        self._last_input_ns = 0
        self._leftover_bytes = 0  # what `handle` left in the buffer, so that it can tell when more has come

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
        if len(received) != self._leftover_bytes:
            self._last_input_ns = now_ns
        has_timed_out = now_ns - self._last_input_ns >= _FRAME_TIMEOUT_NS

        while received:
            if not _SYNC.startswith(received[:2]):  # a lone A5 may yet begin a frame
                del received[0]
                continue

            size = _OVERHEAD_BYTES
            if len(received) > _LENGTH_OFFSET:
                size += received[_LENGTH_OFFSET]
            if len(received) < size and not has_timed_out:
                break  # the rest is still to come

            body = bytes(received[2 : size - _CRC_BYTES])  # kind, length and payload
            if received[size - _CRC_BYTES : size] == _checksum(body):
                del received[:size]
                self._execute(kind=body[:1], payload=body[2:], now_ns=now_ns)
            else:
                self.bad_frames += 1
                del received[0]
        self._leftover_bytes = len(received)

    def _execute(self, kind: bytes, payload: bytes, now_ns: int) -> None:
        """Act on a frame whose CRC is right. A kind that the board does not know is ignored."""
        clock_us = int((now_ns - self._booted_ns) / self._tick_ns) + _BOOT_US  # the board's clock, not yet wrapped
        if kind == _HELLO and len(payload) == _HELLO_PAYLOAD.size:
            self._on_hello(payload)
        elif kind == _BEAT and len(payload) == _TOKEN_BYTES:
            self._on_beat(payload, clock_us)
        elif kind == _PULSES and len(payload) in _PULSES_BYTES:
            self._on_pulses(payload, clock_us)
        elif kind == _CLOSE and not payload:
            self.timer.shut()
        elif kind in (_HELLO, _BEAT, _PULSES, _CLOSE):
            self.bad_frames += 1

    def _on_hello(self, payload: bytes) -> None:
        version, watchdog_ms = _HELLO_PAYLOAD.unpack(payload)
        self.timer.shut()
        if version == _VERSION:
            self.timer.arm(watchdog_ms)
            self.bad_frames = 0
        self._reply(_INFO, struct.pack("<BH", _VERSION, self.timer.lanes))

    def _on_beat(self, token: bytes, clock_us: int) -> None:
        timer = self.timer
        timer.beat()
        counts = [count % _WRAP for count in (timer.fired, timer.late, timer.refused, self.bad_frames)]
        status = struct.pack("<IBIIII", clock_us % _WRAP, timer.is_armed, *counts)
        self._reply(_STATUS, token + status)

    def _on_pulses(self, payload: bytes, clock_us: int) -> None:
        for first_lane, lane_count, on_us, length_us in _PULSE_ENTRY.iter_unpack(payload):
            # The signed 32-bit difference, which stays right when the clock wraps.
            ahead_us = (on_us - clock_us + _WRAP // 2) % _WRAP - _WRAP // 2
            on_ns = self._booted_ns + round((clock_us + ahead_us - _BOOT_US) * self._tick_ns)
            off_ns = self._booted_ns + round((clock_us + ahead_us + length_us - _BOOT_US) * self._tick_ns)
            lanes = range(first_lane, first_lane + lane_count)
            self.timer.accept([Pulse(lane, on_ns, off_ns) for lane in lanes])

    def _reply(self, kind: bytes, payload: bytes) -> None:
        body = kind + bytes([len(payload)]) + payload
        self.send_frame(_SYNC + body + _checksum(body))


def _checksum(body: bytes) -> bytes:
    return struct.pack("<H", crc_hqx(body, 0xFFFF))
