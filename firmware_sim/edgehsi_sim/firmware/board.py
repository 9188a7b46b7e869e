"""A device on a pseudo-terminal. Firmware for a new board supplies `scheme` and `handle`."""

import os
import select
import sys
import time
from abc import abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, urlencode

from edgehsi.core.errors import InputError
from edgehsi_sim.firmware.device import POLL_S, SimulatedDevice

_NOT_ON_WINDOWS = "Serial simulators need pseudo-terminals, which Windows lacks. Use WSL, or the tcp one."
_BITS_PER_BYTE = 10  # with a start bit and a stop bit
_BURST_S = 0.005
_MAX_BURST_BYTES = 1024
_MAX_INPUT_BYTES = 4096
_OUTPUT_SPEED = 5  # its index in the result of tcgetattr


class _Terminal(NamedTuple):
    """The file descriptors of a pseudo-terminal's two ends."""

    board: int
    host: int


class Board(SimulatedDevice):
    """A simulated device behind a serial port. Plugging it in raises InputError on Windows.

    `path` is a link to the terminal, so that the board comes back under the same name after being unplugged.
    """

    scheme: str
    """The URL scheme of the driver that talks to it."""

    def __init__(self, path: Path, baud: int) -> None:
        super().__init__()
        self.path = path.absolute()
        self.baud = baud
        self._terminal: _Terminal | None = None  # None while unplugged

    @abstractmethod
    def handle(self, received: bytearray) -> None:
        """Answer each whole request in `received`, and remove it. What is left is passed again with the next bytes.

        This runs in the device's thread. It is also called when nothing came, at least every `idle_s`.
        """

    def idle_s(self) -> float:
        """Return how long the board may wait for input before `handle` is due again. It waits at most `POLL_S`."""
        return POLL_S

    def power_on(self) -> None:
        """Reset whatever a loss of power resets. This is called whenever the board is plugged in."""

    @property
    def options(self) -> dict[str, object]:
        """The options in `url`: what a driver must be told about this board."""
        return {"baud": self.baud}

    @property
    def url(self) -> str:
        query = urlencode(self.options, safe=",", quote_via=quote)
        return f"{self.scheme}://{quote(str(self.path))}?{query}"

    def send(self, data: bytes) -> None:
        """Send at the pace of the baud rate, which a pseudo-terminal ignores. Like a UART, it waits for no reader."""
        bytes_per_s = self.baud / _BITS_PER_BYTE
        burst_bytes = max(1, min(_MAX_BURST_BYTES, round(bytes_per_s * _BURST_S)))
        began_s = time.monotonic()
        for start in range(0, len(data), burst_bytes):
            burst = data[start : start + burst_bytes]
            self.pause_until(began_s + (start + len(burst)) / bytes_per_s)
            assert self._terminal
            if not self._host_has_same_baud():
                burst = bytes(byte | 0x80 for byte in burst)  # garbled
            with suppress(BlockingIOError):
                os.write(self._terminal.board, burst)

    def _serve(self) -> None:
        assert self._terminal
        board_end = self._terminal.board
        received = bytearray()
        while True:
            self.pause(0)
            timeout_s = min(POLL_S, max(0, self.idle_s()))
            readable, _, _ = select.select([board_end], [], [], timeout_s)
            if readable:
                with suppress(BlockingIOError):
                    data = os.read(board_end, _MAX_INPUT_BYTES)
                    if self._host_has_same_baud():
                        received += data
            self.handle(received)
            del received[:-_MAX_INPUT_BYTES]  # a full buffer loses its oldest bytes

    def _host_has_same_baud(self) -> bool:
        """Say whether the host has set the board's rate. At another, nothing makes sense in either direction.

        Only the standard rates can be compared, so a board with any other rate always matches.
        """
        if sys.platform == "win32":
            raise InputError(_NOT_ON_WINDOWS)
        import termios

        assert self._terminal
        host_speed = termios.tcgetattr(self._terminal.host)[_OUTPUT_SPEED]
        board_speed = getattr(termios, f"B{self.baud}", host_speed)
        return bool(host_speed == board_speed)

    def _attach(self) -> None:
        if sys.platform == "win32":
            raise InputError(_NOT_ON_WINDOWS)
        import tty

        is_dangling = self.path.is_symlink() and not self.path.exists()
        if is_dangling and str(self.path.readlink()).startswith("/dev/"):
            self.path.unlink()  # left by a simulator that was killed

        # We keep the host's end open too, or ours would fail whenever no driver is attached.
        board_end, host_end = os.openpty()
        try:
            self.path.symlink_to(os.ttyname(host_end))
        except OSError as error:
            os.close(board_end)
            os.close(host_end)
            raise InputError(f"{self.path}: cannot make the port there ({error.strerror}). Choose another.") from error
        self._terminal = _Terminal(board_end, host_end)
        tty.setraw(host_end)
        os.set_blocking(board_end, False)
        self.power_on()

    def _detach(self) -> None:
        terminal = self._terminal
        self._terminal = None
        if terminal is not None:
            self.path.unlink(missing_ok=True)
            os.close(terminal.board)
            os.close(terminal.host)


def take_lines(received: bytearray) -> list[str]:
    """Remove the whole lines of text from `received`, and return those that are not empty.

    A line ends in CR, LF or both.
    """
    *lines, rest = received.replace(b"\r", b"\n").split(b"\n")
    received[:] = rest
    return [line.decode("ascii", "replace") for line in lines if line]
