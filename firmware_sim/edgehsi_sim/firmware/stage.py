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

_SPEED_UNITS = 1.6384
_HIGHEST_SPEED = 1_048_576
_COMMAND = re.compile(
    r"/(?P<checked>(?P<numbers>(?: *\d{1,3}\b){0,3}) *(?P<words>[^:]*))(?::(?P<checksum>\w\w))?", re.A
)
_WRITABLE = {"maxspeed": range(1, _HIGHEST_SPEED + 1), "accel": range(32768), "comm.checksum": range(2)}


class RejectedError(Exception):
    """Its argument is the reason to send."""


class StageFirmware(Board):
    """Unplugging pulls the data cable alone, so a move goes on. Every reply counts as a frame."""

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
        self._homed = self._homing = self._stalled = False
        self._origin = self._target = 10_000
        self._began_s = 0.0
        self._microsteps_per_s = 0.0

    @property
    def options(self) -> dict[str, object]:
        return super().options | {"microstep_um": MICROSTEP_UM}

    @property
    def position(self) -> int:
        with self._lock:
            way = self._target - self._origin
            done = min(abs(way), (time.monotonic() - self._began_s) * self._microsteps_per_s)
            return self._origin + int(math.copysign(done, way))

    @property
    def moving(self) -> bool:
        with self._lock:
            return self.position != self._target

    def jam(self) -> None:
        with self._lock:
            self.halt()
            self._stalled = True

    def halt(self) -> None:
        with self._lock:
            self._origin = self._target = self.position
            self._homing = False

    def controls(self) -> dict[str, Callable[[], None]]:
        return super().controls() | {"jam": self.jam}

    def handle(self, received: bytearray) -> None:
        for line in take_lines(received):
            parts = _COMMAND.fullmatch(line)
            if not parts or (parts["checksum"] and parts["checksum"].upper() != _checksum(parts["checked"])):
                continue
            numbers = [int(number) for number in parts["numbers"].split()]
            device, axis = [*numbers, 0, 0][:2]
            if device in (0, 1):
                message_id = [f"{number:02}" for number in numbers[2:]]
                text = " ".join(["01", str(axis), *message_id, self._outcome(axis, parts["words"].split())])
                signature = f":{_checksum(text)}" if self.settings["comm.checksum"] else ""
                self.send_frame(f"@{text}{signature}\r\n".encode())

    def _outcome(self, axis: int, words: list[str]) -> str:
        with self._lock:
            self._homed |= self._homing and not self.moving
            try:
                if axis > 1:
                    raise RejectedError("BADAXIS")
                verdict, data = "OK", str(self._obey(words))
            except RejectedError as reason:
                verdict, data = "RJ", str(reason)
            moving = self.moving
            self._homed |= self._homing and not moving
            warning = "FS" if self._stalled else "--" if self._homed else "WR"
            return f"{verdict} {'BUSY' if moving else 'IDLE'} {warning} {data}"

    def _obey(self, words: list[str]) -> int | str:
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
                target = start + _number(amount, range(-start, TRAVEL_MICROSTEPS + 1 - start))
                self._move(target, self.settings["maxspeed"])
            case ["move", "vel", amount] if self._homed:
                speed = _number(amount, range(-_HIGHEST_SPEED, _HIGHEST_SPEED + 1))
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
    if not re.fullmatch(r"-?\d{1,10}", text, re.A) or int(text) not in accepted:
        raise RejectedError("BADDATA")
    return int(text)


def _checksum(text: str) -> str:
    return f"{(256 - sum(map(ord, text))) & 0xFF:02X}"
