"""Encoding and decoding the frames of the Ocean Binary Protocol (OBP), which the STS speaks.

    header (44 bytes) | payload | MD5 of all before it (16 bytes) | end mark (4 bytes)

Up to 16 bytes of data can travel inside the header as "immediate" data, in place of a payload.
"""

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
_MAX_IMMEDIATE_BYTES = 16
_MAX_PAYLOAD_BYTES = 2048

OVERHEAD_BYTES = _HEADER.size + _FOOTER_BYTES

# Error numbers that a driver acts on.
BAD_CHECKSUM = 3  # the request was damaged on its way
DEFERRED = 255  # the real reply is still to come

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
class ObpReply:
    """A valid frame from the instrument."""

    kind: int
    """The message type."""
    regarding: int
    """The number that the request carried, by which its reply is recognised."""
    data: bytes
    refused: bool
    """The instrument rejected the request, or met a fault. `error` says which."""
    error: int
    checksummed: bool

    @property
    def reason(self) -> str:
        """The error number in words, for a message."""
        return _ERRORS.get(self.error, f"error {self.error}")


def request(kind: int, regarding: int, data: bytes, want_ack: bool) -> bytes:
    """Encode a request with up to 16 bytes of data. Set `want_ack` for a message that has no reply of its own."""
    flags = _WANT_ACK if want_ack else 0
    header = _HEADER.pack(_START, _VERSION, flags, 0, kind, regarding, _MD5, len(data), data, _FOOTER_BYTES)
    return header + _digest(header) + _END


def take_reply(received: bytearray) -> ObpReply | None:
    """Remove and return the first valid frame, and discard the damage before it.

    Returns None if there is none yet. An unfinished frame is then left in `received` to grow.
    """
    first_unfinished = None
    start = received.find(_START)
    while start >= 0:
        size = _frame_bytes(received, start)
        if size and start + size > len(received):
            # It may have been cut short, so a whole frame behind it must not wait for it.
            if first_unfinished is None:
                first_unfinished = start
        elif size:
            reply = _decode(bytes(received[start : start + size]))
            if reply:
                del received[: start + size]
                return reply
        start = received.find(_START, start + 1)

    if first_unfinished is not None:
        del received[:first_unfinished]
    elif received.endswith(_START[:1]):  # this may be half of a start mark
        del received[:-1]
    else:
        del received[:]
    return None


def _frame_bytes(received: bytearray, start: int) -> int:
    """Return the size of the frame at `start`, or 0 if it is no frame. Until its header is whole, assume the least."""
    if len(received) < start + _HEADER.size:
        return OVERHEAD_BYTES
    to_come: int = _HEADER.unpack_from(received, start)[-1]
    payload_bytes = to_come - _FOOTER_BYTES
    if not 0 <= payload_bytes <= _MAX_PAYLOAD_BYTES:
        return 0
    return _HEADER.size + to_come


def _decode(frame: bytes) -> ObpReply | None:
    """Decode one whole frame, or return None if it is damaged."""
    _, _, flags, error, kind, regarding, checksum_type, immediate_bytes, immediate, _ = _HEADER.unpack_from(frame)
    payload = frame[_HEADER.size : -_FOOTER_BYTES]
    if not frame.endswith(_END) or checksum_type not in (_NO_CHECKSUM, _MD5):
        return None
    if immediate_bytes > _MAX_IMMEDIATE_BYTES or (immediate_bytes and payload):
        return None
    checksummed = checksum_type == _MD5
    if checksummed and frame[-_FOOTER_BYTES : -len(_END)] != _digest(frame[:-_FOOTER_BYTES]):
        return None

    data = payload or immediate[:immediate_bytes]
    refused = bool(flags & _REFUSED_OR_FAULT)
    return ObpReply(kind, regarding, data, refused, error, checksummed)


def _digest(data: bytes) -> bytes:
    return hashlib.md5(data, usedforsecurity=False).digest()
