"""The frames of the valve-board protocol, which docs/valve-board.md defines."""

import struct
from binascii import crc_hqx
from collections.abc import Iterable, Iterator

from edgehsi.plugins import Pulse

VERSION = 1
HELLO = struct.Struct("<BH")
BEAT = struct.Struct("<H")
PULSE = struct.Struct("<HHII")
INFO = struct.Struct("<BH")
STATUS = struct.Struct("<HIBIIII")
OVERHEAD_BYTES = 6

_SYNC = b"\xa5\x5a"
_PULSES_A_FRAME = 20
_REPLY_BYTES = {ord("I"): INFO.size, ord("S"): STATUS.size}


def frame(kind: bytes, payload: bytes = b"") -> bytes:
    body = kind + bytes([len(payload)]) + payload
    return _SYNC + body + crc_hqx(body, 0xFFFF).to_bytes(2, "little")


def pulse_frames(pulses: Iterable[Pulse], offset_ns: int) -> bytes:
    """`offset_ns` turns our clock into the board's. Neighbouring lanes with the same times share an entry."""
    entries: list[list[int]] = []
    for on_ns, off_ns, lane in sorted((on_ns, off_ns, lane) for lane, on_ns, off_ns in pulses):
        on_us = (on_ns + offset_ns) // 1000
        off_us = (off_ns + offset_ns) // 1000
        times = [on_us % (1 << 32), off_us - on_us]
        if entries and entries[-1][2:] == times and entries[-1][0] + entries[-1][1] == lane:
            entries[-1][1] += 1
        elif off_us > on_us:
            entries.append([lane, 1, *times])
    batches = (entries[at : at + _PULSES_A_FRAME] for at in range(0, len(entries), _PULSES_A_FRAME))
    return b"".join(frame(b"P", b"".join(PULSE.pack(*entry) for entry in batch)) for batch in batches)


def take_replies(received: bytearray) -> Iterator[tuple[bytes, bytes]]:
    """Remove each sound reply, and whatever damage lies before it."""
    while len(received) >= OVERHEAD_BYTES:
        size = received[3] + OVERHEAD_BYTES
        if received.startswith(_SYNC) and _REPLY_BYTES.get(received[2]) == received[3]:
            if len(received) < size:
                return
            kind = bytes(received[2:3])
            payload = bytes(received[4 : size - 2])
            if frame(kind, payload) == received[:size]:
                del received[:size]
                yield kind, payload
                continue
        del received[0]
