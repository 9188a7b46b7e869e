"""The Chromation spectrometer dev-kit.

Its replies have no start mark, end mark or checksum. So after each spectrum we ask for the exposure: if the very
next four bytes are the known answer, the spectrum had neither gained nor lost a byte, and the kit has not restarted.
"""

import struct
from typing import Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from edgehsi.plugins import Address, Array, DeviceError, Gap, InputError, Source, parse_settings
from edgehsi_drivers.serial_port import SerialPort, Talk
from edgehsi_drivers.spectrometer import DAMAGED, UNANSWERED, AdjustableSpectrometer, Scan, SpectrometerSettings

_SET_CONFIGURATION = b"\x08"
_GET_EXPOSURE = b"\x09"
_SET_EXPOSURE = b"\x0a"
_CAPTURE = b"\x0b"
_OK = b"\0\0"  # from the USB bridge, then from the sensor
_CYCLE_US = 20
_EXPOSURE_RANGE_US = (_CYCLE_US, 65_500 * _CYCLE_US)
_MAX_PIXELS = 784
_LONGEST_REPLY = 4 + 2 * _MAX_PIXELS
_LINEAR_LIMIT = 49_697
_GAIN_CODES = {1.0: 0x01, 2.5: 0x25, 4.0: 0x04, 5.0: 0x05}
_ALL_ROWS = 0x1F
_TRIES = 3


class ChromationSettings(SpectrometerSettings):
    exposure_us: float = Field(10_000, ge=_EXPOSURE_RANGE_US[0], le=_EXPOSURE_RANGE_US[1])
    binning: bool = True
    gain: float = 1
    first_pixel: int = Field(1, ge=1, le=_MAX_PIXELS)
    last_pixel: int | None = Field(None, ge=1, le=_MAX_PIXELS)
    max_spike: float | None = Field(None, gt=0)

    @field_validator("gain")
    @classmethod
    def _known_gain(cls, gain: float) -> float:
        if gain not in _GAIN_CODES:
            raise ValueError("Expected 1, 2.5, 4 or 5")
        return gain

    @model_validator(mode="after")
    def _ordered_pixels(self) -> Self:
        if self.last_pixel is not None and self.last_pixel < self.first_pixel:
            raise ValueError("last_pixel lies before first_pixel. Swap them")
        return self


def largest_spike(counts: Array) -> int:
    """How far any one pixel stands above or below both of its neighbours. Light is never that narrow; damage is."""
    padded = np.pad(counts.astype(np.int32), 1, mode="reflect")
    left = padded[:-2]
    middle = padded[1:-1]
    right = padded[2:]
    return int(np.maximum(middle - np.maximum(left, right), np.minimum(left, right) - middle).max())


class Chromation(AdjustableSpectrometer):
    exposure_range_us = _EXPOSURE_RANGE_US

    def __init__(self, port: SerialPort, settings: ChromationSettings) -> None:
        self._port = port
        self._max_spike = settings.max_spike
        self._cycles: int | None = None
        self._in_step = False
        configuration = bytes([settings.binning, _GAIN_CODES[settings.gain], _ALL_ROWS])
        port.finish(self._command(_SET_CONFIGURATION + configuration, "binning and gain"))
        self._pixels = port.finish(self._count_pixels())
        if (furthest := settings.last_pixel or settings.first_pixel) > self._pixels:
            raise InputError(
                f"{port.name}: pixel {furthest} is asked for, but the kit sends {self._pixels}. "
                "Check first_pixel, last_pixel and binning."
            )
        self._kept = slice(settings.first_pixel - 1, settings.last_pixel)
        bands = settings.bands_for(len(range(self._pixels)[self._kept]))
        super().__init__(port, "Chromation dev-kit", bands, _LINEAR_LIMIT, settings)
        self.set_exposure(settings.exposure_us)

    def _scan(self) -> Talk[Scan | Gap]:
        counts = yield from self._capture()
        if isinstance(counts, Gap):
            return counts
        if len(counts) != self._pixels or (self._max_spike and largest_spike(counts[self._kept]) > self._max_spike):
            return DAMAGED
        return Scan(counts[self._kept])

    def _apply_exposure(self, exposure_us: float) -> Talk[float]:
        cycles = round(exposure_us / _CYCLE_US)
        self._cycles = None
        yield from self._command(_SET_EXPOSURE + struct.pack(">H", cycles), "exposure")
        self._cycles = cycles
        return float(cycles * _CYCLE_US)

    def _count_pixels(self) -> Talk[int]:
        yield from self._apply_exposure(_CYCLE_US)
        for _ in range(_TRIES):
            counts = yield from self._capture()
            if not isinstance(counts, Gap):
                return len(counts)
        raise self._port.no_answer("a spectrum from a Chromation kit")

    def _capture(self) -> Talk[Array | Gap]:
        port = self._port
        yield from self._get_in_step()
        self._in_step = False
        port.write(_CAPTURE)
        deadline_ns = port.deadline_ns(_LONGEST_REPLY, (self._cycles or 0) * _CYCLE_US / 1e6)
        head = yield from self._take(4, deadline_ns)
        pixels = int.from_bytes(head[2:], "big")
        if len(head) < 4 or not head.startswith(_OK) or not 0 < pixels <= _MAX_PIXELS:
            return DAMAGED if head else UNANSWERED
        data = yield from self._take(2 * pixels, deadline_ns)
        if len(data) < 2 * pixels or port.received or (yield from self._read_cycles()) != self._cycles:
            return DAMAGED
        self._in_step = True
        return np.frombuffer(data, ">u2")

    def _command(self, request: bytes, what: str) -> Talk[None]:
        for _ in range(_TRIES):
            yield from self._get_in_step()
            self._port.write(request)
            self._in_step = (yield from self._take(len(_OK), self._port.deadline_ns(8))) == _OK
            if self._in_step:
                return
        raise DeviceError(f"{self._port.name}: the kit did not accept its {what}. Unplug it and plug it in again.")

    def _get_in_step(self) -> Talk[None]:
        """Make sure that the next byte to come answers the next request."""
        port = self._port
        if self._in_step and not port.received:
            return
        cycles = None
        yield from port.until_quiet(_LONGEST_REPLY)
        for _ in range(_TRIES):
            cycles = yield from self._read_cycles()
            yield from port.until_quiet(_LONGEST_REPLY)  # that may have been the start of a late spectrum
            if cycles is not None and self._cycles in (None, cycles):
                self._in_step = True
                return
        if cycles is None:
            raise port.no_answer("a reply from a Chromation kit")
        raise DeviceError(f"{port.name}: the kit has lost its exposure setting, so it restarted. Check its power.")

    def _read_cycles(self) -> Talk[int | None]:
        self._port.write(_GET_EXPOSURE)
        reply = yield from self._take(4, self._port.deadline_ns(5))
        return int.from_bytes(reply[2:], "big") if len(reply) == 4 and reply.startswith(_OK) else None

    def _take(self, count: int, deadline_ns: int) -> Talk[bytes]:
        """`count` bytes, or as many as come in time."""
        yield from self._port.wait_for(lambda: len(self._port.received) >= count, deadline_ns)
        return self._port.take(count)


def open_source(address: Address) -> Source:
    settings = parse_settings(ChromationSettings, address.options, address)
    port = SerialPort(address, settings)
    with port.closed_on_error():
        return Chromation(port, settings)
