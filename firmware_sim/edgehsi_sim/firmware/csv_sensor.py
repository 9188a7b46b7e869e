"""A home-made sensor that prints each spectrum as a line of numbers."""

import re
import time
from binascii import crc_hqx
from pathlib import Path

import numpy as np

from edgehsi_sim.firmware.bench import DEFAULT_EXPOSURE_US, Light
from edgehsi_sim.firmware.board import take_lines
from edgehsi_sim.firmware.spectrometer import SpectrometerBoard

_REQUEST = "READ"
_SET_EXPOSURE = "EXPOSURE"
_FIRST_NM = 400
_STEP_NM = 10


class CsvFirmware(SpectrometerBoard):
    """A 64-band sensor whose lines read `COUNTER:VALUE,VALUE,...*CRC`. `plain` lines have neither counter nor CRC.

    It prints a line whenever it gets `READ` and, if `rate_hz` is not 0, also unasked at that rate. `EXPOSURE N` sets
    the exposure in microseconds.
    """

    scheme = "csv-serial"
    wavelengths_nm = _FIRST_NM + _STEP_NM * np.arange(64.0)
    full_scale = 4095

    def __init__(self, path: Path, baud: int, light: Light, rate_hz: float = 0, plain: bool = False) -> None:
        super().__init__(path, baud, light)
        self.rate_hz = rate_hz
        self._plain = plain
        self._counter = 0
        self._due_s = 0.0

    @property
    def options(self) -> dict[str, object]:
        options = super().options
        if not self.rate_hz:
            options["request"] = _REQUEST
        return options | {
            "exposure_command": _SET_EXPOSURE,
            "exposure_us": DEFAULT_EXPOSURE_US,
            "saturation": self.full_scale,
            "wavelength_polynomial": f"{_FIRST_NM},{_STEP_NM}",
        }

    def power_on(self) -> None:
        super().power_on()
        self._counter = 0

    def idle_s(self) -> float:
        if self.rate_hz:
            return self._due_s - time.monotonic()
        return super().idle_s()

    def handle(self, received: bytearray) -> None:
        for line in take_lines(received):
            if line == _REQUEST:
                self._print_spectrum()
            elif exposure := re.fullmatch(rf"{_SET_EXPOSURE} (\d{{1,9}})", line):
                self.exposure_us = int(exposure[1])

        rate_hz = self.rate_hz
        if rate_hz and self.idle_s() <= 0:
            self._due_s = time.monotonic() + 1 / rate_hz
            self._print_spectrum()

    def _print_spectrum(self) -> None:
        text = ",".join(map(str, self.expose()))
        if not self._plain:
            text = f"{self._counter}:{text}"
            crc = crc_hqx(text.encode(), 0xFFFF)
            text += f"*{crc:04X}"
        self._counter += 1
        self.send_frame(f"{text}\r\n".encode())
