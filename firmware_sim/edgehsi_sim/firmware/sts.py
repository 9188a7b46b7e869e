"""An Ocean STS, speaking the Ocean Binary Protocol.

Requests and replies have the same layout. Numbers are little-endian.

    offset  bytes
         0      2   start mark
         2      2   protocol version
         4      2   flags
         6      2   error number
         8      4   message type
        12      4   "regarding": any number, which the reply repeats
        16      6   reserved
        22      1   checksum type
        23      1   length of the immediate data
        24     16   immediate data
        40      4   the number of bytes still to come
        44      n   payload, for data too long to be immediate
    44 + n     16   checksum of everything before it
    60 + n      4   end mark
"""

import hashlib
import struct
from pathlib import Path

import numpy as np

from edgehsi_sim.firmware.bench import Light
from edgehsi_sim.firmware.spectrometer import SpectrometerBoard

SERIAL_NUMBER = b"SIM00001"
COEFFICIENTS = np.array([645.0, 0.47, -2.1e-5, -1.5e-9], np.float32)
"""The polynomial from pixel index to wavelength in nm, constant term first."""

_START = bytes.fromhex("c1c0")
_END = bytes.fromhex("c5c4c3c2")
_PROTOCOL_VERSION = 0x1100
_HEADER_BYTES = 44
_FOOTER_BYTES = 20
_CHECKSUM_BYTES = 16
_MAX_IMMEDIATE_BYTES = 16
_MAX_REQUEST_BYTES = 256
_MD5_CHECKSUM = 1

# Where a request's fields are
_FLAGS = 4  # the low byte, which holds all that are used here
_MESSAGE_TYPE = slice(8, 12)
_REGARDING = slice(12, 16)
_CHECKSUM_TYPE = 22
_IMMEDIATE_LENGTH = 23
_IMMEDIATE_DATA = 24
_BYTES_TO_COME = slice(40, 44)

# Flags
_RESPONSE = 0x01
_ACKNOWLEDGED = 0x02
_ACK_WANTED = 0x04
_REFUSED = 0x08

# Error numbers
_NO_ERROR = 0
_UNKNOWN_TYPE = 2
_BAD_CHECKSUM = 3
_BAD_LENGTH = 5
_BAD_DATA = 6
_NO_SUCH_INFORMATION = 12

# Message types
_GET_SERIAL_NUMBER = 0x00000100
_GET_SERIAL_NUMBER_LENGTH = 0x00000101
_GET_SPECTRUM = 0x00101000
_GET_RAW_SPECTRUM = 0x00101100
_SET_EXPOSURE = 0x00110010
_SET_TRIGGER_MODE = 0x00110110
_SET_BINNING = 0x00110290
_SET_AVERAGE = 0x00120010
_SET_BOXCAR_WIDTH = 0x00121010
_GET_COEFFICIENT_COUNT = 0x00180100
_GET_COEFFICIENT = 0x00180101

_FIXED_ANSWERS = {
    _GET_SERIAL_NUMBER: SERIAL_NUMBER,
    _GET_SERIAL_NUMBER_LENGTH: b"\x10",
    _GET_COEFFICIENT_COUNT: bytes([len(COEFFICIENTS)]),
}
# Operand size and accepted values. Triggers, binning and the boxcar are not modelled, so only "off" is taken.
_SETTERS = {
    _SET_EXPOSURE: (4, range(10, 85_000_001)),
    _SET_AVERAGE: (2, range(1, 5001)),
    _SET_TRIGGER_MODE: (1, range(1)),
    _SET_BINNING: (1, range(1)),
    _SET_BOXCAR_WIDTH: (1, range(1)),
}


class StsFirmware(SpectrometerBoard):
    """A simulated Ocean STS with 1,024 pixels. Only its spectra count as frames, and so can meet a fault.

    With `checksums`, a request that has an MD5 gets a reply that has one.
    """

    scheme = "sts"
    wavelengths_nm = np.vander(np.arange(1024.0), len(COEFFICIENTS), increasing=True) @ COEFFICIENTS
    full_scale = 16383

    def __init__(self, path: Path, baud: int, light: Light, checksums: bool = True) -> None:
        super().__init__(path, baud, light)
        self.scans_to_average = 1
        self._checksums = checksums

    def power_on(self) -> None:
        super().power_on()
        self.scans_to_average = 1

    def handle(self, received: bytearray) -> None:
        while True:
            start = received.find(_START)
            if start < 0 or len(received) < start + _HEADER_BYTES:
                return
            del received[:start]

            size = _HEADER_BYTES + int.from_bytes(received[_BYTES_TO_COME], "little")
            if len(received) < size <= _MAX_REQUEST_BYTES:
                return  # the rest is still to come
            has_valid_size = _HEADER_BYTES + _FOOTER_BYTES <= size <= _MAX_REQUEST_BYTES
            if has_valid_size and received.endswith(_END, 0, size):
                request = bytes(received[:size])
                del received[:size]
                self._answer(request)
            else:
                del received[:1]  # a false start mark, so look for the next

    def _answer(self, request: bytes) -> None:
        """Carry out a whole request. A setting that succeeds gets a reply only if it asks for one."""
        kind = int.from_bytes(request[_MESSAGE_TYPE], "little")
        immediate = request[_IMMEDIATE_DATA : _IMMEDIATE_DATA + request[_IMMEDIATE_LENGTH]]
        payload = request[_HEADER_BYTES:-_FOOTER_BYTES]
        operand = immediate or payload
        checksum = request[-_FOOTER_BYTES : -len(_END)]

        if request[_CHECKSUM_TYPE] and checksum != _md5(request[:-_FOOTER_BYTES]):
            self.send(self._reply(request, error=_BAD_CHECKSUM))
        elif kind in (_GET_SPECTRUM, _GET_RAW_SPECTRUM):
            scans = [self.expose() for _ in range(self.scans_to_average)]
            counts = np.rint(np.mean(scans, axis=0))
            self.send_frame(self._reply(request, counts.astype("<u2").tobytes()))
        elif kind in _FIXED_ANSWERS:
            self.send(self._reply(request, _FIXED_ANSWERS[kind]))
        elif kind == _GET_COEFFICIENT:
            if operand and operand[0] < len(COEFFICIENTS):
                self.send(self._reply(request, struct.pack("<f", COEFFICIENTS[operand[0]])))
            else:
                self.send(self._reply(request, error=_NO_SUCH_INFORMATION))
        else:
            error = self._set(kind, operand)
            if error or request[_FLAGS] & _ACK_WANTED:
                self.send(self._reply(request, error=error))

    def _set(self, kind: int, operand: bytes) -> int:
        """Change a setting, and return the error number for the reply."""
        if kind not in _SETTERS:
            return _UNKNOWN_TYPE
        size, accepted = _SETTERS[kind]
        value = int.from_bytes(operand, "little")
        if len(operand) != size:
            return _BAD_LENGTH
        if value not in accepted:
            return _BAD_DATA

        if kind == _SET_EXPOSURE:
            self.exposure_us = value
        elif kind == _SET_AVERAGE:
            self.scans_to_average = value
        return _NO_ERROR

    def _reply(self, request: bytes, data: bytes = b"", error: int = _NO_ERROR) -> bytes:
        """Build the reply to `request`."""
        flags = _RESPONSE
        if error:
            flags |= _REFUSED
        elif request[_FLAGS] & _ACK_WANTED:
            flags |= _ACKNOWLEDGED

        if len(data) <= _MAX_IMMEDIATE_BYTES:
            immediate = data
            payload = b""
        else:
            immediate = b""
            payload = data

        has_md5 = self._checksums and request[_CHECKSUM_TYPE] == _MD5_CHECKSUM
        body = (
            _START
            + struct.pack("<HHH", _PROTOCOL_VERSION, flags, error)
            + request[_MESSAGE_TYPE]
            + request[_REGARDING]
            + struct.pack("<6xBB16sI", has_md5, len(immediate), immediate, len(payload) + _FOOTER_BYTES)
            + payload
        )
        checksum = _md5(body) if has_md5 else bytes(_CHECKSUM_BYTES)
        return body + checksum + _END


def _md5(data: bytes) -> bytes:
    return hashlib.md5(data, usedforsecurity=False).digest()
