"""An Ocean STS, speaking the Ocean Binary Protocol."""

import hashlib
import struct
from pathlib import Path

import numpy as np

from edgehsi_sim.firmware.bench import Light
from edgehsi_sim.firmware.spectrometer import SpectrometerBoard

SERIAL_NUMBER = b"SIM00001"
COEFFICIENTS = np.array([645.0, 0.47, -2.1e-5, -1.5e-9], np.float32)

_START = bytes.fromhex("c1c0")
_END = bytes.fromhex("c5c4c3c2")
_HEADER_BYTES = 44
_FOOTER_BYTES = 20
_LONGEST_REQUEST = 256
_RESPONSE = 0x01
_ACKNOWLEDGED = 0x02
_ACK_WANTED = 0x04
_REFUSED = 0x08
_UNKNOWN_TYPE = 2
_BAD_CHECKSUM = 3
_BAD_LENGTH = 5
_BAD_DATA = 6
_NO_SUCH_INFORMATION = 12

_SPECTRA = (0x00101000, 0x00101100)
_GET_COEFFICIENT = 0x00180101
_SET_EXPOSURE = 0x00110010
_SET_AVERAGE = 0x00120010
_CONSTANTS = {0x00000100: SERIAL_NUMBER, 0x00000101: b"\x10", 0x00180100: bytes([len(COEFFICIENTS)])}
# Operand size and accepted values. Triggers, binning and the boxcar are not modelled, so only "off" is taken.
_SETTERS = {
    _SET_EXPOSURE: (4, range(10, 85_000_001)),
    _SET_AVERAGE: (2, range(1, 5001)),
    0x00110110: (1, range(1)),
    0x00110290: (1, range(1)),
    0x00121010: (1, range(1)),
}


class StsFirmware(SpectrometerBoard):
    scheme = "sts"
    wavelengths_nm = np.vander(np.arange(1024.0), len(COEFFICIENTS), increasing=True) @ COEFFICIENTS
    full_scale = 16383

    def __init__(self, path: Path, baud: int, light: Light, checksums: bool = True) -> None:
        """With `checksums`, a request that has an MD5 gets a reply that has one."""
        super().__init__(path, baud, light)
        self.scans_to_average = 1
        self._checksums = checksums

    def power_on(self) -> None:
        super().power_on()
        self.scans_to_average = 1

    def handle(self, received: bytearray) -> None:
        while (start := received.find(_START)) >= 0 and len(received) >= start + _HEADER_BYTES:
            del received[:start]
            size = _HEADER_BYTES + int.from_bytes(received[40:44], "little")
            if len(received) < size <= _LONGEST_REQUEST:
                return
            if _HEADER_BYTES + _FOOTER_BYTES <= size <= _LONGEST_REQUEST and received.endswith(_END, 0, size):
                request = bytes(received[:size])
                del received[:size]
                self._answer(request)
            else:
                del received[:1]

    def _answer(self, request: bytes) -> None:
        kind = int.from_bytes(request[8:12], "little")
        operand = request[24 : 24 + request[23]] or request[_HEADER_BYTES:-_FOOTER_BYTES]
        if request[22] and request[-_FOOTER_BYTES : -len(_END)] != _md5(request[:-_FOOTER_BYTES]):
            self.send(self._reply(request, error=_BAD_CHECKSUM))
        elif kind in _SPECTRA:
            counts = np.rint(np.mean([self.expose() for _ in range(self.scans_to_average)], axis=0))
            self.send_frame(self._reply(request, counts.astype("<u2").tobytes()))
        elif kind in _CONSTANTS:
            self.send(self._reply(request, _CONSTANTS[kind]))
        elif kind == _GET_COEFFICIENT:
            value = COEFFICIENTS[operand[0] :][:1].astype("<f4").tobytes() if operand else b""
            self.send(self._reply(request, value, 0 if value else _NO_SUCH_INFORMATION))
        elif (error := self._set(kind, operand)) or request[4] & _ACK_WANTED:
            self.send(self._reply(request, error=error))

    def _set(self, kind: int, operand: bytes) -> int:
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
        return 0

    def _reply(self, request: bytes, data: bytes = b"", error: int = 0) -> bytes:
        flags = _RESPONSE | (_REFUSED if error else _ACKNOWLEDGED if request[4] & _ACK_WANTED else 0)
        signed = self._checksums and request[22] == 1
        immediate, payload = (data, b"") if len(data) <= 16 else (b"", data)
        body = (
            _START
            + struct.pack("<HHH", 0x1100, flags, error)
            + request[8:16]
            + struct.pack("<6xBB16sI", signed, len(immediate), immediate, len(payload) + _FOOTER_BYTES)
            + payload
        )
        return body + (_md5(body) if signed else bytes(16)) + _END


def _md5(data: bytes) -> bytes:
    return hashlib.md5(data, usedforsecurity=False).digest()
