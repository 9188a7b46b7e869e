"""Encoding and decoding the frames of the valve-board protocol, which docs/valve-board.md defines.

A5 5A | kind (1 byte) | length (1 byte) | payload | CRC (2 bytes)
"""

import struct
from binascii import crc_hqx
from collections.abc import Callable, Iterable, Iterator

from edgehsi.plugins import Pulse

VERSION = 1
OVERHEAD_BYTES = 6

# The kinds of frame. The board answers a hello with its info, and a beat with its status.
HELLO_KIND = b"H"
INFO_KIND = b"I"
BEAT_KIND = b"B"
STATUS_KIND = b"S"
PULSES_KIND = b"P"
CLOSE_KIND = b"C"

# Their payloads.
HELLO = struct.Struct("<BH")  # version, watchdog_ms
INFO = struct.Struct("<BH")  # version, valves
BEAT = struct.Struct("<H")  # token
STATUS = struct.Struct("<HIBIIII")  # token, clock_us, armed, fired, late, refused, bad_frames
PULSE = struct.Struct("<HHII")  # first lane, lanes, on_us, length_us

_SYNC = b"\xa5\x5a"
_MAX_ENTRIES_PER_FRAME = 20
_REPLY_BYTES = {ord(INFO_KIND): INFO.size, ord(STATUS_KIND): STATUS.size}


def frame(kind: bytes, payload: bytes = b"") -> bytes:
    """Encode one frame, ready to be sent."""
    body = kind + bytes([len(payload)]) + payload
    return _SYNC + body + crc_hqx(body, 0xFFFF).to_bytes(2, "little")


def pulse_frames(pulses: Iterable[Pulse], board_ns: Callable[[int], int]) -> bytes:
    """Encode pulses in as many frames as they need. `board_ns` turns a time on our clock into the board's.

    Neighbouring lanes with the same times share an entry. A pulse whose length rounds to no microseconds is left out.
    """
    entries: list[list[int]] = []  # each holds the fields of a PULSE
    for on_ns, off_ns, lane in sorted((on_ns, off_ns, lane) for lane, on_ns, off_ns in pulses):
        on_us = board_ns(on_ns) // 1000
        off_us = board_ns(off_ns) // 1000
        length_us = off_us - on_us
        on_us %= 1 << 32  # the board's clock wraps
        if entries:
            first_lane, lanes, last_on_us, last_length_us = entries[-1]
            if lane == first_lane + lanes and on_us == last_on_us and length_us == last_length_us:
                entries[-1][1] = lanes + 1
                continue
        if length_us > 0:
            entries.append([lane, 1, on_us, length_us])

    encoded = []
    for start in range(0, len(entries), _MAX_ENTRIES_PER_FRAME):
        batch = entries[start : start + _MAX_ENTRIES_PER_FRAME]
        payload = b"".join(PULSE.pack(*entry) for entry in batch)
        encoded.append(frame(PULSES_KIND, payload))
    return b"".join(encoded)


def take_replies(received: bytearray) -> Iterator[tuple[bytes, bytes]]:
    """Remove and yield each valid reply as (kind, payload), and discard whatever damage lies before it."""
    while len(received) >= OVERHEAD_BYTES:
        payload_bytes = received[3]
        size = payload_bytes + OVERHEAD_BYTES
        if received.startswith(_SYNC) and _REPLY_BYTES.get(received[2]) == payload_bytes:
            if len(received) < size:  # the rest is still to come
                return
            kind = bytes(received[2:3])
            payload = bytes(received[4 : size - 2])
            if frame(kind, payload) == received[:size]:
                del received[:size]
                yield kind, payload
                continue
        del received[0]
