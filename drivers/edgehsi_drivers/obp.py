"""Frames of the Ocean Binary Protocol."""

import hashlib
import struct
from dataclasses import dataclass

_START = b"\xc1\xc0"
_END = b"\xc5\xc4\xc3\xc2"
_VERSION = 0x1100
# start, version, flags, error, message type, regarding, checksum type, immediate length and data, bytes to come
_HEADER = struct.Struct("<2sHHHII6xBB16sI")
_FOOTER_BYTES = 20
_NO_CHECKSUM = 0
_MD5 = 1
_WANT_ACK = 0x04
_REFUSED_OR_FAULT = 0x08 | 0x10
_LONGEST_PAYLOAD = 2048

OVERHEAD_BYTES = _HEADER.size + _FOOTER_BYTES
BAD_CHECKSUM = 3
DEFERRED = 255

_ERRORS = {
    1: "unsupported protocol",
    2: "unknown message type",
    BAD_CHECKSUM: "wrong checksum",
    4: "message too large",
    5: "wrong length for the message type",
    6: "invalid data",
    7: "not ready",
    8: "unknown checksum type",
    9: "unexpected reset",
    10: "too many buses",
    11: "out of memory",
    12: "no such information",
    13: "internal fault",
}


@dataclass(frozen=True, slots=True)
class Reply:
    kind: int
    regarding: int
    data: bytes
    refused: bool
    error: int
    checksummed: bool

    @property
    def reason(self) -> str:
        return _ERRORS.get(self.error, f"error {self.error}")


def request(kind: int, regarding: int, data: bytes, want_ack: bool) -> bytes:
    """A frame with up to 16 bytes of data."""
    flags = _WANT_ACK if want_ack else 0
    header = _HEADER.pack(_START, _VERSION, flags, 0, kind, regarding, _MD5, len(data), data, _FOOTER_BYTES)
    return header + _digest(header) + _END


def take_reply(received: bytearray) -> Reply | None:
    """Remove and return the first sound frame, with the damage before it. An unfinished frame is left to grow."""
    unfinished = None
    start = received.find(_START)
    while start >= 0:
        size = _frame_bytes(received, start)
        if size and start + size > len(received):
            # It may have been cut short, so a whole frame behind it must not wait for it.
            unfinished = start if unfinished is None else unfinished
        elif size and (reply := _decode(bytes(received[start : start + size]))):
            del received[: start + size]
            return reply
        start = received.find(_START, start + 1)
    del received[: len(received) - received.endswith(_START[:1]) if unfinished is None else unfinished]
    return None


def _frame_bytes(received: bytearray, start: int) -> int:
    """The least that the frame at `start` takes up, or 0 if it is no frame."""
    if len(received) < start + _HEADER.size:
        return OVERHEAD_BYTES
    to_come: int = _HEADER.unpack_from(received, start)[-1]
    return _HEADER.size + to_come if 0 <= to_come - _FOOTER_BYTES <= _LONGEST_PAYLOAD else 0


def _decode(frame: bytes) -> Reply | None:
    _, _, flags, error, kind, regarding, checksum, length, immediate, _ = _HEADER.unpack_from(frame)
    payload = frame[_HEADER.size : -_FOOTER_BYTES]
    if not frame.endswith(_END) or checksum not in (_NO_CHECKSUM, _MD5) or length > 16 or (length and payload):
        return None
    if checksum == _MD5 and frame[-_FOOTER_BYTES : -len(_END)] != _digest(frame[:-_FOOTER_BYTES]):
        return None
    return Reply(kind, regarding, payload or immediate[:length], bool(flags & _REFUSED_OR_FAULT), error, bool(checksum))


def _digest(data: bytes) -> bytes:
    return hashlib.md5(data, usedforsecurity=False).digest()
