"""A device on a pseudo-terminal. Firmware for a new board supplies `scheme` and `handle`."""

import os
import select
import sys
import time
from abc import abstractmethod
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote, urlencode

from edgehsi.core.errors import InputError
from edgehsi_sim.firmware.device import POLL_S, SimulatedDevice

if sys.platform != "win32":
    import termios
    import tty

_BITS_PER_BYTE = 10
_BURST_S = 0.005
_INPUT_BYTES = 4096


class Board(SimulatedDevice):
    """`path` is a link to the terminal, so that the board comes back under the same name after being unplugged."""

    scheme: str

    def __init__(self, path: Path, baud: int) -> None:
        if sys.platform == "win32":
            raise InputError("Serial simulators need pseudo-terminals, which Windows lacks. Use WSL, or the tcp one.")
        super().__init__()
        self.path = path.absolute()
        self.baud = baud
        self._ends: tuple[int, ...] = ()

    @abstractmethod
    def handle(self, received: bytearray) -> None:
        """Answer and remove each whole request. Also called when nothing came, at least every `idle_s`."""

    def idle_s(self) -> float:
        return POLL_S

    def power_on(self) -> None:
        """Called whenever it is plugged in."""

    @property
    def options(self) -> dict[str, object]:
        """What a driver must be told."""
        return {"baud": self.baud}

    @property
    def url(self) -> str:
        return f"{self.scheme}://{quote(str(self.path))}?{urlencode(self.options, safe=',', quote_via=quote)}"

    def send(self, data: bytes) -> None:
        """At the pace of the baud rate, which a pseudo-terminal ignores. Like a UART, it waits for no reader."""
        bytes_per_s = self.baud / _BITS_PER_BYTE
        step = max(1, min(1024, round(bytes_per_s * _BURST_S)))
        began_s = time.monotonic()
        for start in range(0, len(data), step):
            burst = data[start : start + step]
            self.pause_until(began_s + (start + len(burst)) / bytes_per_s)
            with suppress(BlockingIOError):
                os.write(self._ends[0], burst if self._same_baud() else bytes(byte | 0x80 for byte in burst))

    def _serve(self) -> None:
        received = bytearray()
        while True:
            self.pause(0)
            if select.select(self._ends[:1], [], [], min(POLL_S, max(0, self.idle_s())))[0]:
                with suppress(BlockingIOError):
                    data = os.read(self._ends[0], _INPUT_BYTES)
                    received += data if self._same_baud() else b""
            self.handle(received)
            del received[:-_INPUT_BYTES]

    def _same_baud(self) -> bool:
        """At another rate nothing makes sense in either direction. Only the standard rates can be compared."""
        speed = termios.tcgetattr(self._ends[1])[5]
        return bool(speed == getattr(termios, f"B{self.baud}", speed))

    def _attach(self) -> None:
        if self.path.is_symlink() and not self.path.exists() and str(self.path.readlink()).startswith("/dev/"):
            self.path.unlink()  # left by a simulator that was killed
        # We keep the host's end open too, or ours would fail whenever no driver is attached.
        ours, hosts = os.openpty()
        try:
            self.path.symlink_to(os.ttyname(hosts))
        except OSError as error:
            os.close(ours)
            os.close(hosts)
            raise InputError(f"{self.path}: cannot make the port there ({error.strerror}). Choose another.") from error
        self._ends = (ours, hosts)
        tty.setraw(hosts)
        os.set_blocking(ours, False)
        self.power_on()

    def _detach(self) -> None:
        ends = self._ends
        self._ends = ()
        if ends:
            self.path.unlink(missing_ok=True)
        for end in ends:
            os.close(end)


def take_lines(received: bytearray) -> list[str]:
    """Remove the whole lines of text, which end in CR, LF or both."""
    *lines, rest = received.replace(b"\r", b"\n").split(b"\n")
    received[:] = rest
    return [line.decode("ascii", "replace") for line in lines if line]
