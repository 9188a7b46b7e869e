"""`zaber://`: linear stages that speak Zaber's ASCII protocol.

A command and its reply are each a line of text, which begins with the device, the axis and a message id:

    /1 1 06 get pos:26
    @01 1 06 OK IDLE -- 1234

The reply goes on with OK or RJ (rejected), BUSY or IDLE, a warning flag or `--`, and the data. After a colon, either
line may end in a checksum.
"""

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

_SPEED_UNITS = 1.6384  # the value of maxspeed that stands for one microstep a second
_SPEED_TOLERANCE = 0.01  # a larger relative error from rounding the speed is worth a warning
_MESSAGE_IDS = 100
_MAX_LINE_BYTES = 256
_TRIES = 3  # every command that we send can safely be repeated
_POSITION_TOLERANCE_MM = 0.01
_NOT_HOMED_WARNINGS = ("WR", "WH")
_REPLY_PATTERN = re.compile(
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
    """The options of a `zaber://` URL."""

    microstep_um: float = Field(ge=1e-6, le=1e6)
    """The length of one microstep, from the stage's data sheet."""
    device: int = Field(1, ge=1, le=99)
    axis: int = Field(1, ge=1, le=9)


@dataclass(frozen=True, slots=True)
class ZaberReply:
    """A stage's answer to one command."""

    regarding: tuple[int, int, int]
    """The device, axis and message id of the command."""
    accepted: bool
    busy: bool
    warning: str
    """A flag of two letters, or "--" for none."""
    data: str
    checksummed: bool


def checksum(text: bytes) -> bytes:
    """Return the two hexadecimal digits that bring the sum of the bytes of `text` to 0, modulo 256."""
    return b"%02X" % (-sum(text) % 256)


def take_reply(received: bytearray) -> ZaberReply | None:
    """Remove and return the next valid reply, passing over alerts, information and damage. None if none has come."""
    while (end := received.find(b"\n")) >= 0:
        parts = _REPLY_PATTERN.search(bytes(received[:end]))
        del received[: end + 1]
        if parts and parts["checksum"] in (None, checksum(parts["checked"])):
            return ZaberReply(
                regarding=(int(parts["device"]), int(parts["axis"]), int(parts["id"])),
                accepted=parts["verdict"] == b"OK",
                busy=parts["status"] == b"BUSY",
                warning=parts["warning"].decode(),
                data=parts["data"].decode(),
                checksummed=bool(parts["checksum"]),
            )
    del received[:-_MAX_LINE_BYTES]  # so that input without line ends cannot fill our memory
    return None


class ZaberStage:
    """One axis of a Zaber device, as a `Stage`. If a call fails or is interrupted, the stage is told to stop."""

    def __init__(self, port: SerialPort, settings: ZaberSettings) -> None:
        self._port = port
        self._settings = settings
        self._microstep_mm = settings.microstep_um / 1000
        self._message_id = secrets.randbelow(_MESSAGE_IDS)  # so that a late reply to an earlier run rarely matches
        self._checksummed = False
        self._closed = False
        self._target: int | None = None  # in microsteps, until the end of the move has been checked
        self._travel = (self._get("limit.min"), self._get("limit.max"))
        self._original_speed = self._get("maxspeed")
        self._speed_changed = False

    def home(self) -> None:
        """Clear any warnings, and begin to move home at the stage's original speed."""
        with self._stopped_on_error():
            self._target = None
            self._ask("warnings clear")  # a stall stays flagged until then
            self._restore_speed()
            self._raise_on_fault(self._ask("home"))

    def move_to(self, position_mm: float, speed_mm_s: float | None = None) -> None:
        """Begin a move. Without a speed, use the one that the stage had when it was opened.

        Raises InputError for a position or a speed out of reach, and DeviceError if the stage has not been homed.
        """
        with self._stopped_on_error():
            target = self._microsteps(position_mm)
            if self._status().warning in _NOT_HOMED_WARNINGS:
                raise DeviceError(f"{self._port.name}: the stage does not know where it is. Home it first.")
            if speed_mm_s is None:
                self._restore_speed()
            else:
                self._set_speed(speed_mm_s)
            self._raise_on_fault(self._ask(f"move abs {target}"))
            self._target = target

    def is_moving(self) -> bool:
        """Ask whether the stage is moving. Raises DeviceError if it reports a fault, or stopped off its target."""
        with self._stopped_on_error():
            if self._status().busy:
                return True

            target = self._target
            self._target = None
            if target is not None:
                self._check_arrival(target)
            return False

    def position_mm(self) -> float:
        """Ask the stage where it is."""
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
        """Tell the stage to stop, and return whether it confirmed. A DeviceError is logged, not raised."""
        self._target = None
        try:
            self._ask("stop")
        except DeviceError as error:
            log.warning("The stage did not confirm a stop, and may still be moving. %s", error)
            return False
        return True

    def _check_arrival(self, target: int) -> None:
        position = self._get("pos")
        if abs(position - target) * self._microstep_mm > _POSITION_TOLERANCE_MM:
            raise DeviceError(
                f"{self._port.name}: the stage was sent to {target * self._microstep_mm:g} mm, but stopped at "
                f"{position * self._microstep_mm:g} mm. Check its power and its knob, then home it."
            )

    def _microsteps(self, position_mm: float) -> int:
        """Convert a position to microsteps. Raises InputError if it lies outside the stage's travel."""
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
        nearest = round(wanted)
        if abs(nearest / wanted - 1) > _SPEED_TOLERANCE:
            log.warning("The stage's nearest speed to %g mm/s is %g mm/s.", speed_mm_s, nearest * step_mm_s)

        self._speed_changed = True
        reply = self._ask(f"set maxspeed {nearest}", may_refuse=True)
        if not reply.accepted:
            raise InputError(
                f"{self._port.name}: the stage refused a speed of {speed_mm_s:g} mm/s. "
                "Choose a lower one, and check microstep_um."
            )

    def _restore_speed(self) -> None:
        if self._speed_changed:
            self._ask(f"set maxspeed {self._original_speed}")
            self._speed_changed = False

    def _status(self) -> ZaberReply:
        """Ask for the stage's status, which is what an empty command does. Raises DeviceError if it shows a fault."""
        reply = self._ask("")
        self._raise_on_fault(reply)
        return reply

    def _raise_on_fault(self, reply: ZaberReply) -> None:
        if reply.warning.startswith("F") or reply.warning in _FAULTS:
            meaning = _FAULTS.get(reply.warning, "a fault that its manual explains")
            raise DeviceError(
                f"{self._port.name}: the stage reports {reply.warning}: {meaning}. Clear the cause, then home it."
            )

    def _get(self, setting: str) -> int:
        """Read one of the stage's integer settings, in its own units."""
        data = self._ask(f"get {setting}").data
        if not re.fullmatch(r"-?\d{1,18}", data):
            raise DeviceError(f"{self._port.name}: expected a number as {setting}, but found {data!r}. Check axis.")
        return int(data)

    def _ask(self, command: str, may_refuse: bool = False) -> ZaberReply:
        """Repeat a command until it is answered. Raises DeviceError if it never is, or is refused unexpectedly."""
        port = self._port
        for _ in range(_TRIES):
            self._message_id = (self._message_id + 1) % _MESSAGE_IDS
            text = f"{self._settings.device} {self._settings.axis} {self._message_id:02} {command}".strip().encode()
            port.write(b"/%s:%s\n" % (text, checksum(text)))
            deadline_ns = port.deadline_ns(_MAX_LINE_BYTES)
            reply = port.finish(port.wait_for(self._take_reply, deadline_ns))
            if reply:
                break
        else:
            raise port.no_answer_error(f"a reply from Zaber device {self._settings.device}")

        if not (reply.accepted or may_refuse):
            self._raise_on_fault(reply)
            raise DeviceError(
                f"{port.name}: the stage refused {command or 'a status request'!r} ({reply.data}). "
                "Check the device and axis options, and see its manual."
            )
        return reply

    def _take_reply(self) -> ZaberReply | None:
        """Take the reply to the latest command if it has come, and discard any others before it."""
        ours = (self._settings.device, self._settings.axis, self._message_id)
        while reply := take_reply(self._port.received):
            # Once the stage has shown that it sends checksums, a reply without one is damaged.
            self._checksummed |= reply.checksummed
            if reply.regarding == ours and reply.checksummed == self._checksummed:
                return reply
        return None


def open_stage(address: Address) -> Stage:
    """Open the stage at a `zaber://` address, without moving it."""
    settings = parse_settings(ZaberSettings, address.options, address)
    port = SerialPort(address, settings)
    with port.closed_on_error():
        return ZaberStage(port, settings)
