"""A serial port that is held exclusively and never waits past a deadline.

Conversations with a device are generators. One yields whenever it needs more bytes in `received`, so it can be
left half-way when a caller's time is up, and taken up again later:

    def ask_temperature(port: SerialPort) -> Conversation[bytes]:
        port.write(b"T")
        yield from port.wait_for(lambda: len(port.received) >= 2, port.deadline_ns(reply_bytes=2))
        return port.take(2)

    reply = port.finish(ask_temperature(port))  # fewer than two bytes if the deadline passed
"""

import errno
import sys
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import serial
from pydantic import Field
from serial.tools.list_ports import comports

from edgehsi.plugins import Address, Device, DeviceError, InputError, Settings, clock_ns

if sys.platform == "win32":
    _TerminalError = OSError
else:
    from termios import error as _TerminalError  # noqa: N812 - it is a class

T = TypeVar("T")
Conversation = Generator[None, None, T]
"""An exchange with a device that yields while it waits for bytes, and returns a T."""

# pyserial reconfigures the port whenever its timeout changes, so long waits are made of short fixed ones.
_READ_TIMEOUT_S = 0.01
_WRITE_TIMEOUT_S = 2
_BITS_PER_BYTE = 10  # with the start bit and the stop bit
# USB adapters hold bytes back for up to 16 ms, so a shorter pause does not show that the device has finished.
_QUIET_S = 0.05
_QUIET_BYTES = 4  # their time on the wire is added to the pause, which matters at low baud rates


class PortSettings(Settings):
    """The options that every serial driver inherits."""

    baud: int = Field(115200, ge=50, le=12_000_000)
    timeout_s: float = Field(1.0, gt=0, le=3600)
    """How long a reply may be overdue, beyond its exposure and its time on the wire."""


class SerialPort:
    """An open serial port with a buffer of received bytes. One thread uses it at a time.

    Opening raises InputError for an address or a baud rate that cannot work, and DeviceError for a port that is
    absent, in use or forbidden. Reading and writing raise DeviceError once the port has gone or been closed.
    """

    def __init__(self, address: Address, settings: PortSettings) -> None:
        self.name = str(address)
        self.baud = settings.baud
        self.timeout_s = settings.timeout_s
        self.received = bytearray()
        """The bytes that have come and are not yet used. A parser removes what it consumes."""
        self.bytes_seen = 0
        """How many bytes have come since the port was opened."""
        self._last_read_ns = clock_ns()
        self._serial = _open(address, settings)

    def write(self, data: bytes) -> None:
        """Send `data`. Raises DeviceError if the port does not accept it within the write timeout."""
        with self._guarded():
            self._serial.write(data)

    def receive(self, wait: bool = True) -> int:
        """Add what has come to `received`, waiting a few milliseconds for a first byte. Returns how much came."""
        self._last_read_ns = clock_ns()
        with self._guarded():
            data = self._serial.read(self._serial.in_waiting or int(wait))
        self.received += data
        self.bytes_seen += len(data)
        return len(data)

    def take(self, count: int) -> bytes:
        """Remove and return up to `count` bytes from the front of `received`, without waiting."""
        data = bytes(self.received[:count])
        del self.received[:count]
        return data

    def deadline_ns(self, reply_bytes: int = 0, busy_s: float = 0) -> int:
        """Return when, on `clock_ns`, to give up a reply of this size from a device that first works for `busy_s`."""
        return clock_ns() + round(1e9 * (busy_s + self.transfer_time_s(reply_bytes) + self.timeout_s))

    def wait_for(self, check: Callable[[], T], deadline_ns: int) -> Conversation[T]:
        """Call `check` until its result is truthy or the deadline has passed, and return its last result."""
        # Judged by when we last read the port, so that a pause of our own is not blamed on the device.
        while True:
            found = check()
            if found or self._last_read_ns > deadline_ns:
                return found
            yield

    def discard_until_quiet(self, max_bytes: int) -> Conversation[None]:
        """Discard input until it pauses. Raises DeviceError if it outlasts the deadline for a reply of `max_bytes`."""
        deadline_ns = self.deadline_ns(max_bytes)
        while True:
            self.received.clear()
            quiet_ns = clock_ns() + round(1e9 * (_QUIET_S + self.transfer_time_s(_QUIET_BYTES)))
            more_input = yield from self.wait_for(lambda: self.received, quiet_ns)
            if not more_input:
                return
            if self._last_read_ns > deadline_ns:
                raise DeviceError(
                    f"{self.name}: expected the device to wait for a request, but it keeps sending. "
                    f"Check that this is the right port, and that the device is set to {self.baud} baud."
                )

    def finish(self, conversation: Conversation[T]) -> T:
        """Run a conversation to its end, receiving whenever it waits, and return its result."""
        while True:
            try:
                next(conversation)
            except StopIteration as end:
                result: T = end.value
                return result
            self.receive()

    def no_answer_error(self, expected: str) -> DeviceError:
        """Make the error for a reply that did not come. `expected` is a phrase such as "a reply from an Ocean STS"."""
        found = "only bytes that are not one" if self.bytes_seen else "silence"
        return DeviceError(
            f"{self.name}: expected {expected}, but found {found}. Check the power, the cable and the port, "
            f"and that the device is set to {self.baud} baud. For a slow device, raise timeout_s."
        )

    def close(self) -> None:
        """Release the port. Safe to call twice, and after any error."""
        with suppress(OSError):
            self._serial.close()

    @contextmanager
    def closed_on_error(self) -> Iterator[None]:
        """Close the port if the block raises, and leave it open otherwise. Set a driver up inside this."""
        try:
            yield
        except BaseException:
            self.close()
            raise

    def transfer_time_s(self, count: int) -> float:
        """Return how long `count` bytes take on the wire."""
        return count * _BITS_PER_BYTE / self.baud

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Raise DeviceError if the port is closed, or fails within the block."""
        if not self._serial.is_open:
            raise DeviceError(f"{self.name}: the port has been closed. Open it again.")
        try:
            yield
        except OSError as error:  # pyserial's own errors are among these
            raise DeviceError(f"{self.name}: the port has gone ({error}). Check the cable and the power.") from error


def _open(address: Address, settings: PortSettings) -> Any:
    if not address.target:
        raise InputError(
            f"{address}: expected a serial port, as in {address.scheme}:///dev/ttyUSB0 or {address.scheme}://COM3, "
            "but none is named. `edgehsi devices` lists the ports."
        )
    try:
        return serial.Serial(
            address.target, settings.baud, timeout=_READ_TIMEOUT_S, write_timeout=_WRITE_TIMEOUT_S, exclusive=True
        )
    except ValueError as error:
        raise InputError(f"{address}: the port cannot be set up ({error}). Check its name and baud.") from error
    except OSError as error:
        raise DeviceError(f"{address}: {_why_not_opened(error)}") from error
    except _TerminalError as error:  # pyserial lets this through when the port vanishes while it is being set up
        raise DeviceError(f"{address}: {_why_not_opened(OSError(*error.args))}") from error


def _why_not_opened(error: OSError) -> str:
    # On Windows pyserial gives no error number, and a port in use is "access denied".
    in_use_on_windows = sys.platform == "win32" and "PermissionError" in str(error)
    if error.errno in (errno.EAGAIN, errno.EBUSY) or in_use_on_windows:
        return "the port is already in use. Close the other program or run that has it open."
    if error.errno == errno.EACCES:
        return "you may not open this port. On Linux, join the group that owns it (usually dialout) and log in again."
    if error.errno == errno.ENOENT or "FileNotFoundError" in str(error):
        return "there is no such port. Check the cable; `edgehsi devices` lists the ports."
    return f"cannot open this as a serial port ({error}). `edgehsi devices` lists the ports."


def find_devices(options: Mapping[str, Any]) -> list[Device]:
    """List the serial ports without opening any: a probe could set off whatever is attached."""
    hint = "put sts://, chromation://, csv-serial://, valves:// or zaber:// before it"
    return [Device(port.device, f"{_describe(port)}; {hint}") for port in sorted(comports())]


def _describe(port: Any) -> str:
    details = ["Serial port", port.manufacturer, port.description]
    if port.serial_number:
        details.append(f"serial number {port.serial_number}")
    return ", ".join(detail for detail in details if detail and detail != "n/a")
