"""Linear stages that speak Zaber's ASCII protocol."""

import logging
import math
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pydantic import Field

from edgehsi.plugins import Address, DeviceError, InputError, Stage, parse_settings
from edgehsi_drivers.serial_port import PortSettings, SerialPort

log = logging.getLogger(__name__)

_SPEED_UNITS = 1.6384  # for one microstep a second
_LONGEST_LINE = 256
_TRIES = 3  # every command that we send can safely be repeated
_ARRIVED_MM = 0.01
_REPLY = re.compile(
    rb"@(?P<checked>(?P<device>\d\d) (?P<axis>\d) (?P<id>\d\d) (?P<verdict>OK|RJ) (?P<status>BUSY|IDLE) "
    rb"(?P<warning>--|[A-Z]{2}) (?P<data>[ -9;-?A-~]+))(?::(?P<checksum>[\dA-F]{2}))?\r?\Z"
)
_FAULTS = {
    "FD": "its motor driver is disabled",
    "FE": "it met a limit error",
    "FH": "its emergency stop is pressed",
    "FS": "it stalled",
    "WL": "it hit a limit switch",
}


class ZaberSettings(PortSettings):
    microstep_um: float = Field(ge=1e-6, le=1e6)
    device: int = Field(1, ge=1, le=99)
    axis: int = Field(1, ge=1, le=9)


@dataclass(frozen=True, slots=True)
class Reply:
    regarding: tuple[int, int, int]
    """Device, axis and message id."""
    accepted: bool
    busy: bool
    warning: str
    data: str
    checksummed: bool


def checksum(text: bytes) -> bytes:
    return b"%02X" % (-sum(text) % 256)


def take_reply(received: bytearray) -> Reply | None:
    """Remove and return the next sound reply, passing over alerts, information and damage."""
    while (end := received.find(b"\n")) >= 0:
        parts = _REPLY.search(bytes(received[:end]))
        del received[: end + 1]
        if parts and parts["checksum"] in (None, checksum(parts["checked"])):
            return Reply(
                (int(parts["device"]), int(parts["axis"]), int(parts["id"])),
                parts["verdict"] == b"OK",
                parts["status"] == b"BUSY",
                parts["warning"].decode(),
                parts["data"].decode(),
                bool(parts["checksum"]),
            )
    del received[:-_LONGEST_LINE]
    return None


class ZaberStage:
    def __init__(self, port: SerialPort, settings: ZaberSettings) -> None:
        self._port = port
        self._settings = settings
        self._microstep_mm = settings.microstep_um / 1000
        self._message_id = secrets.randbelow(100)
        self._checksummed = False
        self._closed = False
        self._target: int | None = None
        self._travel = (self._get("limit.min"), self._get("limit.max"))
        self._usual_speed = self._get("maxspeed")
        self._speed_changed = False

    def home(self) -> None:
        with self._stopped_on_error():
            self._target = None
            self._ask("warnings clear")  # a stall stays flagged until then
            self._restore_speed()
            self._check(self._ask("home"))

    def move_to(self, position_mm: float, speed_mm_s: float | None = None) -> None:
        with self._stopped_on_error():
            target = self._microsteps(position_mm)
            if self._check(self._ask("")).warning in ("WR", "WH"):
                raise DeviceError(f"{self._port.name}: the stage does not know where it is. Home it first.")
            if speed_mm_s is None:
                self._restore_speed()
            else:
                self._set_speed(speed_mm_s)
            self._check(self._ask(f"move abs {target}"))
            self._target = target

    def is_moving(self) -> bool:
        with self._stopped_on_error():
            if self._check(self._ask("")).busy:
                return True
            target = self._target
            self._target = None
            if target is not None and abs((position := self._get("pos")) - target) * self._microstep_mm > _ARRIVED_MM:
                raise DeviceError(
                    f"{self._port.name}: the stage was sent to {target * self._microstep_mm:g} mm, but stopped at "
                    f"{position * self._microstep_mm:g} mm. Check its power and its knob, then home it."
                )
            return False

    def position_mm(self) -> float:
        with self._stopped_on_error():
            return self._get("pos") * self._microstep_mm

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        try:
            if self._stop():
                self._restore_speed()  # the stage would keep our scan speed even through a power cut
        except DeviceError as error:
            log.warning("The stage keeps the scan speed as its maxspeed. %s", error)
        finally:
            self._port.close()

    @contextmanager
    def _stopped_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:  # Ctrl-C too
            if not self._closed:
                self._stop()
            raise

    def _stop(self) -> bool:
        self._target = None
        try:
            self._ask("stop")
        except DeviceError as error:
            log.warning("The stage did not confirm a stop, and may still be moving. %s", error)
            return False
        return True

    def _microsteps(self, position_mm: float) -> int:
        low, high = self._travel
        if not low - 0.5 < position_mm / self._microstep_mm < high + 0.5:
            raise InputError(
                f"{self._port.name}: expected a position from {low * self._microstep_mm:g} to "
                f"{high * self._microstep_mm:g} mm, but found {position_mm:g}. Check it, and microstep_um."
            )
        return round(position_mm / self._microstep_mm)

    def _set_speed(self, speed_mm_s: float) -> None:
        step_mm_s = self._microstep_mm / _SPEED_UNITS
        wanted = speed_mm_s / step_mm_s
        if not (math.isfinite(wanted) and 1 <= wanted < 2**31):
            raise InputError(
                f"{self._port.name}: expected a speed that the stage can reach, from {step_mm_s:.3g} mm/s up, "
                f"but found {speed_mm_s:g}. Choose another."
            )
        if abs(round(wanted) / wanted - 1) > 0.01:
            log.warning("The stage's nearest speed to %g mm/s is %g mm/s.", speed_mm_s, round(wanted) * step_mm_s)
        self._speed_changed = True
        if not self._ask(f"set maxspeed {round(wanted)}", may_refuse=True).accepted:
            raise InputError(
                f"{self._port.name}: the stage refused a speed of {speed_mm_s:g} mm/s. "
                "Choose a lower one, and check microstep_um."
            )

    def _restore_speed(self) -> None:
        if self._speed_changed:
            self._ask(f"set maxspeed {self._usual_speed}")
            self._speed_changed = False

    def _check(self, reply: Reply) -> Reply:
        if reply.warning.startswith("F") or reply.warning in _FAULTS:
            raise DeviceError(
                f"{self._port.name}: the stage reports {reply.warning}: "
                f"{_FAULTS.get(reply.warning, 'a fault that its manual explains')}. Clear the cause, then home it."
            )
        return reply

    def _get(self, setting: str) -> int:
        data = self._ask(f"get {setting}").data
        if not re.fullmatch(r"-?\d{1,18}", data):
            raise DeviceError(f"{self._port.name}: expected a number as {setting}, but found {data!r}. Check axis.")
        return int(data)

    def _ask(self, command: str, may_refuse: bool = False) -> Reply:
        port = self._port
        for _ in range(_TRIES):
            self._message_id = (self._message_id + 1) % 100
            text = f"{self._settings.device} {self._settings.axis} {self._message_id:02} {command}".strip().encode()
            port.write(b"/%s:%s\n" % (text, checksum(text)))
            if reply := port.finish(port.wait_for(self._take_reply, port.deadline_ns(_LONGEST_LINE))):
                break
        else:
            raise port.no_answer(f"a reply from Zaber device {self._settings.device}")
        if not (reply.accepted or may_refuse):
            self._check(reply)
            raise DeviceError(
                f"{port.name}: the stage refused {command or 'a status request'!r} ({reply.data}). "
                "Check the device and axis options, and see its manual."
            )
        return reply

    def _take_reply(self) -> Reply | None:
        ours = (self._settings.device, self._settings.axis, self._message_id)
        while reply := take_reply(self._port.received):
            # Once the stage has shown that it sends checksums, a reply without one is damaged.
            self._checksummed |= reply.checksummed
            if reply.regarding == ours and reply.checksummed == self._checksummed:
                return reply
        return None


def open_stage(address: Address) -> Stage:
    settings = parse_settings(ZaberSettings, address.options, address)
    port = SerialPort(address, settings)
    with port.closed_on_error():
        return ZaberStage(port, settings)
