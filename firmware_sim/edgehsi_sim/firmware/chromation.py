"""The Chromation dev-kit: capture, exposure and configuration. Its LEDs and auto-exposure are refused."""

import struct

import numpy as np

from edgehsi_sim.firmware.spectrometer import SpectrometerBoard

# A request is one command byte, then its arguments.
_NO_OPERATION = 0
_GET_CONFIGURATION = 7
_SET_CONFIGURATION = 8
_GET_EXPOSURE = 9
_SET_EXPOSURE = 10
_CAPTURE = 11
# The unnamed commands are refused, but their arguments must still be skipped.
_ARGUMENT_BYTES = {1: 1, 2: 2, 3: 1, 4: 2, _SET_CONFIGURATION: 3, _SET_EXPOSURE: 2, 14: 11}

# A reply begins with a status byte from the USB bridge, then one from the sensor.
_OK = b"\0\0"
_SENSOR_REFUSES = b"\0\1"
_BRIDGE_REFUSES = b"\1"

_GAINS = {0x01: 1.0, 0x25: 2.5, 0x04: 4.0, 0x05: 5.0}
_ROW_COUNT = 5
_ALL_ROWS = 0x1F  # one bit for each row
_DEFAULT_CONFIGURATION = bytes([1, 0x01, _ALL_ROWS])  # binning, gain, rows
_CYCLE_US = 20  # the unit of exposure
_MAX_CYCLES = 65_500

_BINNED_PIXELS = 392
_MASKED_PIXELS = 7  # the first ones, which see no light
_MASKED_COUNTS = 2000
_FIRST_NM = 380
_STEP_NM = 1.6


class ChromationFirmware(SpectrometerBoard):
    """A simulated Chromation dev-kit. Only its spectra count as frames, and so can meet a fault."""

    scheme = "chromation"
    wavelengths_nm = _FIRST_NM + _STEP_NM * np.arange(float(_BINNED_PIXELS - _MASKED_PIXELS))
    """The wavelengths of the pixels that see light, with binning on."""
    full_scale = 65535

    @property
    def options(self) -> dict[str, object]:
        own = {"first_pixel": _MASKED_PIXELS + 1, "wavelength_polynomial": f"{_FIRST_NM},{_STEP_NM}"}
        return super().options | own

    def power_on(self) -> None:
        super().power_on()
        self._configuration = _DEFAULT_CONFIGURATION

    def handle(self, received: bytearray) -> None:
        while received:
            command = received[0]
            size = 1 + _ARGUMENT_BYTES.get(command, 0)
            if len(received) < size:
                return
            arguments = bytes(received[1:size])
            del received[:size]

            if command == _CAPTURE:
                spectrum = self._capture()
                pixels = len(spectrum) // 2
                self.send_frame(_OK + struct.pack(">H", pixels) + spectrum)
            elif command != _NO_OPERATION:
                self.send(self._answer(command, arguments))

    def _answer(self, command: int, arguments: bytes) -> bytes:
        """Carry out any command other than a capture, and return the reply."""
        if command == _GET_CONFIGURATION:
            return _OK + self._configuration
        if command == _GET_EXPOSURE:
            return _OK + struct.pack(">H", self.exposure_us // _CYCLE_US)
        if command == _SET_CONFIGURATION:
            binning, gain, rows = arguments
            if binning > 1 or gain not in _GAINS or not 0 < rows <= _ALL_ROWS:
                return _SENSOR_REFUSES
            self._configuration = arguments
            return _OK
        if command == _SET_EXPOSURE:
            cycles = int.from_bytes(arguments, "big")
            if not 1 <= cycles <= _MAX_CYCLES:
                return _SENSOR_REFUSES
            self.exposure_us = cycles * _CYCLE_US
            return _OK
        return _BRIDGE_REFUSES

    def _capture(self) -> bytes:
        """Take a spectrum as configured, and return it as big-endian 16-bit counts."""
        binning, gain, rows = self._configuration
        masked = np.full(_MASKED_PIXELS, _MASKED_COUNTS)
        binned = np.concatenate([masked, self.expose()])
        counts = binned * _GAINS[gain] * rows.bit_count() / _ROW_COUNT
        if not binning:
            counts = np.repeat(counts / 2, 2)
        return bytes(np.minimum(counts, self.full_scale).astype(">u2"))
