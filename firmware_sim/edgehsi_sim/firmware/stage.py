"""A one-axis stage that speaks Zaber's ASCII protocol. It moves at constant speed, without acceleration."""

import math
import re
import threading
import time
from collections.abc import Callable
from pathlib import Path

from edgehsi_sim.firmware.board import Board, take_lines

MICROSTEP_UM = 0.5
TRAVEL_MICROSTEPS = 600_000

_SPEED_UNITS = 1.6384  # the protocol's value for one microstep a second
_MAX_SPEED = 1_048_576
_START_POSITION = 10_000

# A command is "/[device [axis [message id]]] words[:checksum]".
# Its reply is "@device axis [message id] OK|RJ BUSY|IDLE warning data[:checksum]".
_COMMAND = re.compile(
    r"/(?P<checked>(?P<numbers>(?: *\d{1,3}\b){0,3}) *(?P<words>[^:]*))(?::(?P<checksum>\w\w))?", re.A
)
_WRITABLE = {"maxspeed": range(1, _MAX_SPEED + 1), "accel": range(32768), "comm.checksum": range(2)}


class RejectedError(Exception):
    """Raised to reject a command. Its argument is the reason to send, such as BADDATA."""


class StageFirmware(Board):
    """A simulated Zaber stage, which must be homed before it accepts other moves.

    Unplugging pulls the data cable alone, so a move goes on. Every reply counts as a frame, and so can meet a fault.
    """

    scheme = "zaber"

    def __init__(self, path: Path, baud: int) -> None:
        super().__init__(path, baud)
        self.settings = {
            "maxspeed": 327_680,
            "accel": 205,
            "limit.min": 0,
            "limit.max": TRAVEL_MICROSTEPS,
            "resolution": 64,
            "system.axiscount": 1,
            "comm.checksum": 1,
            "comm.alert": 0,
        }
        self._lock = threading.RLock()  # the motion is also looked at, and jammed, from other threads
        self._homed = False
        self._homing = False
        self._stalled = False
        # The latest move, from which the position is worked out whenever it is asked for.
        self._origin = _START_POSITION
        self._target = _START_POSITION
        self._began_s = 0.0
        self._microsteps_per_s = 0.0

    @property
    def options(self) -> dict[str, object]:
        return super().options | {"microstep_um": MICROSTEP_UM}

    @property
    def position(self) -> int:
        """Where the stage is at this moment, in microsteps from home."""
        with self._lock:
            displacement = self._target - self._origin
            elapsed_s = time.monotonic() - self._began_s
            travelled = min(abs(displacement), elapsed_s * self._microsteps_per_s)
            return self._origin + int(math.copysign(travelled, displacement))

    @property
    def moving(self) -> bool:
        """Whether the stage has yet to reach its target."""
        with self._lock:
            return self.position != self._target

    def jam(self) -> None:
        """Stop as if the motor had stalled. Replies carry the warning FS until the host clears it."""
        with self._lock:
            self.halt()
            self._stalled = True

    def halt(self) -> None:
        """Stop at once, abandoning any move or homing."""
        with self._lock:
            self._origin = self._target = self.position
            self._homing = False

    def controls(self) -> dict[str, Callable[[], None]]:
        return super().controls() | {"jam": self.jam}

    def handle(self, received: bytearray) -> None:
        for line in take_lines(received):
            parts = _COMMAND.fullmatch(line)
            if not parts:
                continue
            if parts["checksum"] and parts["checksum"].upper() != _checksum(parts["checked"]):
                continue

            numbers = [int(number) for number in parts["numbers"].split()]
            device = numbers[0] if numbers else 0
            axis = numbers[1] if len(numbers) > 1 else 0
            message_id = numbers[2] if len(numbers) > 2 else None
            if device in (0, 1):  # 0 addresses every device, and this one is number 1
                self._answer(axis, message_id, parts["words"].split())

    def _answer(self, axis: int, message_id: int | None, words: list[str]) -> None:
        text = f"01 {axis}"
        if message_id is not None:
            text += f" {message_id:02}"
        text += f" {self._outcome(axis, words)}"
        if self.settings["comm.checksum"]:
            text += f":{_checksum(text)}"
        self.send_frame(f"@{text}\r\n".encode())

    def _outcome(self, axis: int, words: list[str]) -> str:
        """Carry out a command, and return the end of its reply: verdict, status, warning and data."""
        with self._lock:
            if self._homing and not self.moving:
                self._homed = True

            try:
                if axis > 1:
                    raise RejectedError("BADAXIS")
                data = str(self._execute(words))
                verdict = "OK"
            except RejectedError as reason:
                data = str(reason)
                verdict = "RJ"

            moving = self.moving  # read once, so that the status and the warning agree
            if self._homing and not moving:
                self._homed = True
            status = "BUSY" if moving else "IDLE"
            return f"{verdict} {status} {self._warning()} {data}"

    def _warning(self) -> str:
        if self._stalled:
            return "FS"
        if not self._homed:
            return "WR"  # no reference position
        return "--"

    def _execute(self, words: list[str]) -> int | str:
        """Carry out a command and return the data of its reply, or raise RejectedError."""
        match words:
            case []:
                pass
            case ["home"]:
                self._move(0, self.settings["maxspeed"])
                self._homing = True
            case ["stop"] | ["move", "vel", "0"]:
                self.halt()
            case ["warnings", "clear"]:
                stalled = self._stalled
                self._stalled = False
                return "01 FS" if stalled else "00"
            case ["move", "abs" | "rel" as kind, amount] if self._homed:
                start = self.position if kind == "rel" else 0
                within_travel = range(-start, TRAVEL_MICROSTEPS + 1 - start)
                target = start + _number(amount, within_travel)
                self._move(target, self.settings["maxspeed"])
            case ["move", "vel", amount] if self._homed:
                speed = _number(amount, range(-_MAX_SPEED, _MAX_SPEED + 1))
                self._move(TRAVEL_MICROSTEPS if speed > 0 else 0, abs(speed))
            case ["move", "abs" | "rel" | "vel", _]:
                raise RejectedError("BADDATA")
            case ["get", "pos"]:
                return self.position
            case ["get", name] if name in self.settings:
                return self.settings[name]
            case ["set", name, value] if name in _WRITABLE:
                self.settings[name] = _number(value, _WRITABLE[name])
            case _:
                raise RejectedError("BADCOMMAND")
        return 0

    def _move(self, target: int, speed: int) -> None:
        self._origin = self.position
        self._target = target
        self._began_s = time.monotonic()
        self._microsteps_per_s = speed / _SPEED_UNITS
        self._homing = False


def _number(text: str, accepted: range) -> int:
    """Read a whole number, and reject the command unless it is in `accepted`."""
    if not re.fullmatch(r"-?\d{1,10}", text, re.A) or int(text) not in accepted:
        raise RejectedError("BADDATA")
    return int(text)


def _checksum(text: str) -> str:
    """Return, in hexadecimal, the byte that brings the sum of the text to 0 modulo 256."""
    return f"{(256 - sum(map(ord, text))) & 0xFF:02X}"
