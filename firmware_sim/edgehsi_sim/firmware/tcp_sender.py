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
"""The code on the wire for each data type that can be sent, as in ENVI."""

_VERSION = 1
_HOST = "127.0.0.1"
_BACKLOG_S = 0.25  # like a camera's buffers: lines older than this are skipped


class LineSender(SimulatedDevice):
    """A TCP server on loopback that sends lines to one receiver at a time, going on from where the last one left.

    `line(i)` gives line i as (bands, samples), and `lines` is how many there are, with None for no end. With
    `rate_hz`, lines that the receiver is too slow for are skipped and show as missing; without, the receiver sets the
    pace. With `port` 0, a free one is chosen when it is first plugged in. `options` are added to the URL.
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
        self._get_line = line
        self._line_count = lines
        self._rate_hz = rate_hz
        self._next_line = 0
        self._server: socket.socket | None = None
        self._connection: socket.socket | None = None

    @property
    def url(self) -> str:
        query = urlencode(self.options, safe=",/", quote_via=quote)
        url = f"tcp://{_HOST}:{self.port}"
        return f"{url}?{query}" if query else url

    def summary(self) -> str:
        text = super().summary()
        if self.skipped:
            text += f"; {self.skipped} more skipped to keep the rate"
        return text

    def send(self, data: bytes) -> None:
        assert self._connection
        left = memoryview(data)
        while left:
            self.pause(0)
            with suppress(TimeoutError):
                sent = self._connection.send(left)
                left = left[sent:]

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
        while self._next_line != self._line_count:
            self.pause(0)
            with suppress(TimeoutError, ConnectionError):
                connection, _ = self._server.accept()
                with connection:
                    self._connection = connection
                    connection.settimeout(POLL_S)
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._stream()
                    self._wait_for_close(connection)

    def _wait_for_close(self, connection: socket.socket) -> None:
        """End the stream, and wait for the receiver to close the connection.

        A short stream is all sent before the receiver has read the files that our URL names, and those are removed
        when the sender ends.
        """
        with suppress(OSError):
            connection.shutdown(socket.SHUT_WR)
        while True:
            self.pause(0)
            with suppress(TimeoutError):
                if not connection.recv(1024):
                    return

    def _stream(self) -> None:
        """Send the remaining lines to the connected receiver."""
        began_s = time.monotonic()
        first = self._next_line
        while self._next_line != self._line_count:
            if self._rate_hz:
                oldest_kept = first + int((time.monotonic() - began_s - _BACKLOG_S) * self._rate_hz)
                if self._line_count is not None:
                    # The last line is always sent, so that its counter shows what was skipped.
                    oldest_kept = min(oldest_kept, self._line_count - 1)
                if oldest_kept > self._next_line:
                    self.skipped += oldest_kept - self._next_line
                    self._next_line = oldest_kept
                self.pause_until(began_s + (self._next_line - first) / self._rate_hz)

            number = self._next_line
            self._next_line += 1  # first, so that a line which is cut off is not sent again
            self.send_frame(encode_line(self._get_line(number), number))


def encode_line(line: Array, number: int, age_us: int = 0) -> bytes:
    """Encode a (bands, samples) line in the wire format of docs/tcp.md. Types that it lacks are sent as float32.

    `number` is the line's counter, and `age_us` the time from acquiring the line to sending it.
    """
    wire_type = np.dtype(line.dtype.name if line.dtype.name in DATA_TYPES else "float32")
    bands, samples = line.shape
    counter = number % 2**32
    header = struct.pack("<4sHHIIII", b"EHSI", _VERSION, DATA_TYPES[wire_type.name], bands, samples, counter, age_us)
    body = header + line.astype(wire_type.newbyteorder("<"), copy=False).tobytes()
    return body + struct.pack("<I4s", zlib.crc32(body), b"OVER")
