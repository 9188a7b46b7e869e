"""The Chromation dev-kit: capture, exposure and configuration. Its LEDs and auto-exposure are refused."""

import struct

import numpy as np

from edgehsi_sim.firmware.spectrometer import SpectrometerBoard

_NO_OPERATION = 0
_GET_CONFIGURATION = 7
_SET_CONFIGURATION = 8
_GET_EXPOSURE = 9
_SET_EXPOSURE = 10
_CAPTURE = 11
_ARGUMENT_BYTES = {1: 1, 2: 2, 3: 1, 4: 2, _SET_CONFIGURATION: 3, _SET_EXPOSURE: 2, 14: 11}
_OK = b"\0\0"
_SENSOR_REFUSES = b"\0\1"
_BRIDGE_REFUSES = b"\1"
_GAINS = {0x01: 1.0, 0x25: 2.5, 0x04: 4.0, 0x05: 5.0}
_USUAL_CONFIGURATION = bytes([1, 0x01, 0x1F])  # binning, gain, rows
_CYCLE_US = 20
_MASKED = 7
_MASKED_COUNTS = 2000
_FIRST_NM = 380
_STEP_NM = 1.6


class ChromationFirmware(SpectrometerBoard):
    scheme = "chromation"
    wavelengths_nm = _FIRST_NM + _STEP_NM * np.arange(392.0 - _MASKED)
    """Of the pixels that see light, with binning."""
    full_scale = 65535

    @property
    def options(self) -> dict[str, object]:
        return super().options | {"first_pixel": _MASKED + 1, "wavelength_polynomial": f"{_FIRST_NM},{_STEP_NM}"}

    def power_on(self) -> None:
        super().power_on()
        self._configuration = _USUAL_CONFIGURATION

    def handle(self, received: bytearray) -> None:
        while received and len(received) > (count := _ARGUMENT_BYTES.get(received[0], 0)):
            command = received[0]
            arguments = bytes(received[1 : 1 + count])
            del received[: 1 + count]
            if command == _CAPTURE:
                counts = self._capture()
                self.send_frame(_OK + struct.pack(">H", len(counts) // 2) + counts)
            elif command != _NO_OPERATION:
                self.send(self._answer(command, arguments))

    def _answer(self, command: int, arguments: bytes) -> bytes:
        if command == _GET_CONFIGURATION:
            return _OK + self._configuration
        if command == _GET_EXPOSURE:
            return _OK + struct.pack(">H", self.exposure_us // _CYCLE_US)
        if command == _SET_CONFIGURATION:
            binning, gain, rows = arguments
            if binning > 1 or gain not in _GAINS or not 0 < rows <= 0x1F:
                return _SENSOR_REFUSES
            self._configuration = arguments
            return _OK
        if command == _SET_EXPOSURE:
            cycles = int.from_bytes(arguments, "big")
            if not 1 <= cycles <= 65_500:
                return _SENSOR_REFUSES
            self.exposure_us = cycles * _CYCLE_US
            return _OK
        return _BRIDGE_REFUSES

    def _capture(self) -> bytes:
        binning, gain, rows = self._configuration
        counts = np.concatenate([np.full(_MASKED, _MASKED_COUNTS), self.expose()]) * _GAINS[gain] * rows.bit_count() / 5
        if not binning:
            counts = np.repeat(counts / 2, 2)
        return bytes(np.minimum(counts, self.full_scale).astype(">u2"))
