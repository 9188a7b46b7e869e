"""A sender of raw lines, as a vendor's SDK would be behind a few lines of glue."""

import socket
import struct
import time
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from urllib.parse import quote, urlencode

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.errors import DeviceError
from edgehsi_sim.firmware.device import POLL_S, SimulatedDevice

DATA_TYPES = {"uint8": 1, "int16": 2, "float32": 4, "uint16": 12}
_HOST = "127.0.0.1"
_BACKLOG_S = 0.25  # like a camera's buffers


class LineSender(SimulatedDevice):
    """Serves one receiver at a time on this computer, going on from where the last one left.

    `line(i)` gives line i as (bands, samples). With `rate_hz`, lines that the receiver is too slow for are skipped
    and show as missing; without, the receiver sets the pace. `options` are added to the URL.
    """

    def __init__(
        self,
        line: Callable[[int], Array],
        lines: int | None = None,
        *,
        port: int = 0,
        rate_hz: float | None = None,
        options: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__()
        self.port = port
        self.skipped = 0
        self.options = dict(options or {})
        self._line = line
        self._lines = lines
        self._rate_hz = rate_hz
        self._number = 0
        self._server: socket.socket | None = None
        self._connection: socket.socket | None = None

    @property
    def url(self) -> str:
        query = urlencode(self.options, safe=",/", quote_via=quote)
        return f"tcp://{_HOST}:{self.port}" + (f"?{query}" if query else "")

    def summary(self) -> str:
        return super().summary() + (f"; {self.skipped} more skipped to keep the rate" if self.skipped else "")

    def send(self, data: bytes) -> None:
        assert self._connection
        left = memoryview(data)
        while left:
            self.pause(0)
            with suppress(TimeoutError):
                left = left[self._connection.send(left) :]

    def _attach(self) -> None:
        try:
            self._server = socket.create_server((_HOST, self.port))
        except OSError as error:
            raise DeviceError(f"Cannot listen on port {self.port} ({error.strerror}). Choose another.") from error
        self._server.settimeout(POLL_S)
        self.port = self._server.getsockname()[1]

    def _detach(self) -> None:
        if self._server:
            self._server.close()

    def _serve(self) -> None:
        assert self._server
        while self._number != self._lines:
            self.pause(0)
            with suppress(TimeoutError, ConnectionError), self._server.accept()[0] as self._connection:
                self._connection.settimeout(POLL_S)
                self._connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._stream()
                self._await_goodbye(self._connection)

    def _await_goodbye(self, connection: socket.socket) -> None:
        """A short stream is all sent before the receiver has read the files that our URL names, which go with us."""
        with suppress(OSError):
            connection.shutdown(socket.SHUT_WR)
        while True:
            self.pause(0)
            with suppress(TimeoutError):
                if not connection.recv(1024):
                    return

    def _stream(self) -> None:
        began_s = time.monotonic()
        first = self._number
        while self._number != self._lines:
            if self._rate_hz:
                oldest = first + int((time.monotonic() - began_s - _BACKLOG_S) * self._rate_hz)
                # The last line is always sent, so that its counter shows what was skipped.
                kept = max(self._number, oldest if self._lines is None else min(oldest, self._lines - 1))
                self.skipped += kept - self._number
                self._number = kept
                self.pause_until(began_s + (self._number - first) / self._rate_hz)
            self._number += 1
            self.send_frame(frame_line(self._line(self._number - 1), self._number - 1))


def frame_line(line: Array, number: int, age_us: int = 0) -> bytes:
    wire = np.dtype(line.dtype.name if line.dtype.name in DATA_TYPES else "float32")
    header = struct.pack("<4sHHIIII", b"EHSI", 1, DATA_TYPES[wire.name], *line.shape, number % 2**32, age_us)
    body = header + line.astype(wire.newbyteorder("<"), copy=False).tobytes()
    return body + struct.pack("<I4s", zlib.crc32(body), b"OVER")
