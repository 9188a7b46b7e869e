"""`tcp://`: raw BIL lines over TCP, so that a few lines of code around any vendor's SDK can feed a run.

A stream holds either bare lines, whose shape the options give, or framed ones. docs/tcp.md defines the frame:

    layout (16 bytes) | stamp (8 bytes) | values, (bands, samples) | trailer (8 bytes)
"""

import socket
import struct
import zlib
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, IPvAnyAddress, model_validator

from edgehsi.core.limits import MAX_BANDS, MAX_SAMPLES
from edgehsi.plugins import Address, Array, Arrival, DeviceError, Gap, Source, SourceInfo, clock_ns, parse_settings
from edgehsi_drivers import tcp_link
from edgehsi_drivers.counting import MAX_DAMAGED_IN_A_ROW, LossCounter
from edgehsi_drivers.wavelengths import WavelengthSettings

# No tail of the end mark begins the magic, or a line cut short could borrow it from the next.
_MAGIC = b"EHSI"
_VERSION = 1
_END = b"OVER"
_LAYOUT = struct.Struct("<4sHHII")  # magic, version, data type, bands, samples: alike in every line
_STAMP = struct.Struct("<II")  # counter, age in microseconds
_TRAILER = struct.Struct("<I4s")  # CRC-32 or 0, end mark
_HEADER_BYTES = _LAYOUT.size + _STAMP.size
_DATA_TYPES = {1: "uint8", 2: "int16", 4: "float32", 12: "uint16"}  # ENVI's numbers
_MAX_LINE_BYTES = 64 << 20
_MAX_AGE_US = 10_000_000


class TcpSettings(WavelengthSettings):
    """The options of a `tcp://` URL. Giving `bands`, `samples` and `dtype` selects bare lines."""

    listen: bool = False
    """Wait for the sender to connect to us, instead of connecting to it."""
    peer: IPvAnyAddress | None = None
    """The one address that may connect."""
    timeout_s: float = Field(10, gt=0, le=86_400)
    """How long to wait for the connection, and then for each line of a live sender."""
    live: bool = True
    """False for a recording: no line is dropped, and closing the connection ends the run."""
    rate_hz: float | None = Field(None, gt=0)
    saturation: float | None = Field(None, gt=0)
    exposure_us: float | None = Field(None, gt=0)
    bands: int | None = Field(None, ge=1, le=MAX_BANDS)
    samples: int | None = Field(None, ge=1, le=MAX_SAMPLES)
    dtype: Literal["uint8", "int16", "uint16", "float32"] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.peer and not self.listen:
            raise ValueError("peer says who may connect to us, so it needs listen=true")
        if self.bands and self.samples and self.dtype:
            if not _within_limits(self.bands, self.samples, self.dtype):
                raise ValueError(f"A line may have {_MAX_LINE_BYTES >> 20} MiB at most. Check bands and samples")
        elif self.bands or self.samples or self.dtype:
            raise ValueError("Give all of bands, samples and dtype for bare lines, and none for lines with headers")
        return self


def _within_limits(bands: int, samples: int, dtype: str) -> bool:
    line_bytes = bands * samples * np.dtype(dtype).itemsize
    return 0 < line_bytes <= _MAX_LINE_BYTES and bands <= MAX_BANDS and samples <= MAX_SAMPLES


class BareLines:
    """A Source for a stream that holds the values of lines and nothing else. It owns the connection.

    Each line is gathered in a buffer of our own, since the caller's may change between reads.
    """

    def __init__(self, name: str, connection: socket.socket, settings: TcpSettings) -> None:
        self._name = name
        self._connection = connection
        self.streaming_since_ns = clock_ns()
        """The sender does not wait for `start`, so the first lines may be as old as the connection."""
        self._losses = LossCounter()
        self._failure: Exception | None = None  # once set, every read raises it
        self._filled = 0  # how many bytes of the buffer have been received
        bands, samples, dtype = self._prepare(settings)
        self.info = SourceInfo(
            name,
            samples,
            settings.bands_for(bands),
            np.dtype(dtype),
            live=settings.live,
            rate_hz=settings.rate_hz,
            saturation=settings.saturation,
            exposure_us=settings.exposure_us,
            max_silence_s=settings.timeout_s if settings.live else None,
        )

    def start(self) -> None:
        """Do nothing, since the sender sets the pace."""

    def read(self, out: Array, timeout_s: float) -> Arrival | Gap | None:
        if self._failure:
            raise self._failure
        try:
            return self._read(out, clock_ns() + round(timeout_s * 1e9))
        except EOFError as end:
            closed = DeviceError(f"{self._name}: the sender closed the connection. If that is the end, add live=false.")
            self._failure = closed if self.info.live else end
        except DeviceError as error:
            self._failure = error

        # The stream is over. What it lost at its end is reported first, and the next read raises.
        self._count_leftover()
        if gap := self._losses.flush():
            return gap
        raise self._failure

    def close(self) -> None:
        self._connection.close()

    def _prepare(self, settings: TcpSettings) -> tuple[int, int, str]:
        """Allocate the buffer, and return the bands, samples and data type of a line."""
        assert settings.bands and settings.samples and settings.dtype  # noqa: PT018 - TcpSettings sees to it
        self._allocate(settings.bands, settings.samples, settings.dtype, header_bytes=0, trailer_bytes=0)
        return settings.bands, settings.samples, settings.dtype

    def _allocate(self, bands: int, samples: int, dtype: str, header_bytes: int, trailer_bytes: int) -> None:
        """Make the buffer `_frame`, with `_view` to receive into it and `_line` to see its values as an array."""
        wire_dtype: np.dtype[Any] = np.dtype(dtype).newbyteorder("<")
        self._frame = bytearray(header_bytes + bands * samples * wire_dtype.itemsize + trailer_bytes)
        self._view = memoryview(self._frame)
        values = np.frombuffer(self._frame, wire_dtype, count=bands * samples, offset=header_bytes)
        self._line = values.reshape(bands, samples)

    def _read(self, out: Array, deadline_ns: int) -> Arrival | Gap | None:
        if not self._fill(deadline_ns):
            return None
        if self._frame.startswith(_MAGIC + struct.pack("<H", _VERSION)):
            raise DeviceError(f"{self._name}: expected bare lines, but found a header. Drop bands, samples and dtype.")
        return self._deliver(out, Arrival(clock_ns()))

    def _deliver(self, out: Array, arrival: Arrival) -> Arrival:
        np.copyto(out, self._line)
        self._filled = 0
        return arrival

    def _count_leftover(self) -> None:
        """Count what is left in the buffer at the end of the stream as damaged."""
        if self._filled:
            self._losses.damaged += 1

    def _fill(self, deadline_ns: int) -> bool:
        """Receive until the buffer is full, or return False at the deadline. Raises EOFError if the sender closes."""
        while self._filled < len(self._view):
            try:
                self._connection.settimeout(max(deadline_ns - clock_ns(), 0) / 1e9)
                count = self._connection.recv_into(self._view[self._filled :])
            except OSError as error:
                # The system's own timeout, unlike Python's, has an error number and means that the peer is dead.
                if isinstance(error, BlockingIOError) or (isinstance(error, TimeoutError) and error.errno is None):
                    return False
                raise DeviceError(f"{self._name}: the connection broke ({error}). Check the sender.") from error
            if not count:
                raise EOFError
            self._filled += count
        return True


class FramedLines(BareLines):
    """A Source for lines between a header and a trailer, which let us count losses and find our place again.

    Every frame begins with the same layout bytes as the first. After damage, we search for those to find the next.
    """

    def _prepare(self, settings: TcpSettings) -> tuple[int, int, str]:
        """Learn the shape from the first header, and wait for a valid line, which stays in the buffer for `read`."""
        deadline_ns = clock_ns() + round(settings.timeout_s * 1e9)
        self._view = memoryview(bytearray(_LAYOUT.size))
        self._await_first_line(deadline_ns, settings)
        self._layout = bytes(self._view)
        bands, samples, dtype = self._parse_layout()

        self._allocate(bands, samples, dtype, _HEADER_BYTES, _TRAILER.size)
        self._view[: _LAYOUT.size] = self._layout
        self._await_first_line(deadline_ns, settings)

        self._skipped_bytes = 0  # since the last valid line
        try:
            while not self._is_valid():  # only a valid line proves the header right
                self._skip_to_next_header()
                self._await_first_line(deadline_ns, settings)
        except DeviceError as error:
            raise DeviceError(
                f"{self._name}: the first header announces {bands} bands by {samples} samples of {dtype}, but the "
                "trailer is not where that puts it, or its CRC is wrong. Check the sender's sizes."
            ) from error
        self._pending: Arrival | None = None  # for a line that waits in the buffer while the gap before it is reported
        return bands, samples, dtype

    def _await_first_line(self, deadline_ns: int, settings: TcpSettings) -> None:
        """Fill the buffer, or raise DeviceError if time runs out or the sender closes first."""
        try:
            if self._fill(deadline_ns):
                return
            found = f"no whole line came within {settings.timeout_s:g} s"
        except EOFError:
            found = "it closed the connection before a whole line"
        raise DeviceError(f"{self._name}: connected to the sender, but {found}. Check its sizes, or raise timeout_s.")

    def _parse_layout(self) -> tuple[int, int, str]:
        """Return the bands, samples and data type in the first header, or raise DeviceError for its wrong field."""
        magic, version, code, bands, samples = _LAYOUT.unpack(self._layout)
        if magic != _MAGIC:
            problem = f"the mark {_MAGIC!r}, but found {magic!r}. For bare lines, give bands, samples and dtype"
        elif version != _VERSION:
            problem = f"format version {_VERSION}, but found {version}. Check the byte order, or update edgehsi"
        elif code not in _DATA_TYPES:
            problem = f"one of the data types {_DATA_TYPES}, but found {code}. Check the sender"
        elif not _within_limits(bands, samples, _DATA_TYPES[code]):
            problem = (
                f"1 to {MAX_BANDS} bands and 1 to {MAX_SAMPLES} samples in at most {_MAX_LINE_BYTES >> 20} MiB, "
                f"but found {bands} by {samples}. Check the sender"
            )
        else:
            return bands, samples, _DATA_TYPES[code]
        raise DeviceError(f"{self._name}: expected a header with {problem}.")

    def _read(self, out: Array, deadline_ns: int) -> Arrival | Gap | None:
        if self._pending:
            arrival = self._pending
            self._pending = None
            return self._deliver(out, arrival)

        while self._fill(deadline_ns):
            now_ns = clock_ns()
            if not self._is_valid():
                self._skip_to_next_header()
                if now_ns > deadline_ns:
                    break
                continue

            self._skipped_bytes = 0
            counter, age_us = _STAMP.unpack_from(self._frame, _LAYOUT.size)
            gap, missing = self._losses.settle(counter)
            arrival = Arrival(now_ns - 1000 * min(age_us, _MAX_AGE_US), missing)
            if gap:
                self._pending = arrival
                return gap
            return self._deliver(out, arrival)
        return None

    def _is_valid(self) -> bool:
        """Check the layout and the end mark of the frame in the buffer, and its CRC unless that is 0."""
        crc, end = _TRAILER.unpack(self._view[-_TRAILER.size :])
        if not self._frame.startswith(self._layout) or end != _END:
            return False
        return not crc or crc == zlib.crc32(self._view[: -_TRAILER.size])

    def _skip_to_next_header(self) -> None:
        """Discard the invalid frame in the full buffer, up to the next header. Raises DeviceError after too many."""
        # Bytes without a header count as a line only if they follow a valid one. Otherwise they were counted already.
        if self._frame.startswith(self._layout) or not self._skipped_bytes:
            self._losses.damaged += 1

        start = self._frame.find(self._layout, 1)
        if start < 0:
            start = len(self._frame) - len(self._layout) + 1  # the tail may be the beginning of one
        self._filled -= start
        self._view[: self._filled] = self._view[start:]

        self._skipped_bytes += start
        if self._skipped_bytes > MAX_DAMAGED_IN_A_ROW * len(self._frame):
            raise DeviceError(
                f"{self._name}: no valid line in the last {self._skipped_bytes:,} bytes. "
                "Check that the sender keeps to the shape and data type of its first line."
            )

    def _count_leftover(self) -> None:
        headers = self._frame.count(self._layout, 0, self._filled)
        if headers:
            self._losses.damaged += headers
        elif self._filled and not self._skipped_bytes:
            self._losses.damaged += 1


def open_source(address: Address) -> Source:
    """Connect to the sender at a `tcp://` address, or wait for it. With framed lines, also wait for the first."""
    settings = parse_settings(TcpSettings, address.options, address)
    if settings.listen:
        peer = str(settings.peer) if settings.peer else None
        connection = tcp_link.accept(address, peer, settings.timeout_s)
    else:
        connection = tcp_link.connect(address, settings.timeout_s)

    source_class = BareLines if settings.bands else FramedLines
    try:
        return source_class(str(address), connection, settings)
    except BaseException:
        connection.close()
        raise
