"""`chromation://`: the Chromation spectrometer dev-kit.

Its replies have no start mark, end mark or checksum. So after each spectrum we ask for the exposure: if the very
next four bytes are the known answer, the spectrum had neither gained nor lost a byte, and the kit has not restarted.
"""

import struct
from typing import Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from edgehsi.plugins import Address, Array, DeviceError, Gap, InputError, Source, parse_settings
from edgehsi_drivers.serial_port import Conversation, SerialPort
from edgehsi_drivers.spectrometer import DAMAGED, UNANSWERED, AdjustableSpectrometer, DetectorScan, SpectrometerSettings

_SET_CONFIGURATION = b"\x08"
_GET_EXPOSURE = b"\x09"
_SET_EXPOSURE = b"\x0a"
_CAPTURE = b"\x0b"
_OK = b"\0\0"  # from the USB bridge, then from the sensor
_NUMBER_REPLY_BYTES = 4  # _OK and a big-endian number: the exposure, or the count of the pixels that follow

_CYCLE_US = 20  # the kit counts its exposure in these
_EXPOSURE_RANGE_US = (_CYCLE_US, 65_500 * _CYCLE_US)
_MAX_PIXELS = 784
_MAX_REPLY_BYTES = _NUMBER_REPLY_BYTES + 2 * _MAX_PIXELS
_LINEAR_LIMIT = 49_697  # counts from here up are not linear, and are taken as saturated
_GAIN_CODES = {1.0: 0x01, 2.5: 0x25, 4.0: 0x04, 5.0: 0x05}
_ALL_ROWS = 0x1F
_TRIES = 3


class ChromationSettings(SpectrometerSettings):
    """The options of a `chromation://` URL."""

    exposure_us: float = Field(10_000, ge=_EXPOSURE_RANGE_US[0], le=_EXPOSURE_RANGE_US[1])
    binning: bool = True
    gain: float = 1
    first_pixel: int = Field(1, ge=1, le=_MAX_PIXELS)
    last_pixel: int | None = Field(None, ge=1, le=_MAX_PIXELS)
    """With `first_pixel`, the pixels to keep. Both are included, and counted from 1 as the vendor does."""
    max_spike: float | None = Field(None, gt=0)
    """A scan whose `largest_spike` exceeds this many counts is taken as damaged. None turns the check off."""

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
    """Return the most that any one pixel stands above or below both of its neighbours, in counts.

    A feature of the light is never a single pixel wide, but a damaged byte is.
    """
    padded = np.pad(counts.astype(np.int32), 1, mode="reflect")
    left = padded[:-2]
    middle = padded[1:-1]
    right = padded[2:]
    above_both = middle - np.maximum(left, right)
    below_both = np.minimum(left, right) - middle
    return int(np.maximum(above_both, below_both).max())


class Chromation(AdjustableSpectrometer):
    """A Chromation kit that is asked for each scan. It has wavelengths only if the user gives them."""

    exposure_range_us = _EXPOSURE_RANGE_US

    def __init__(self, port: SerialPort, settings: ChromationSettings) -> None:
        self._port = port
        self._max_spike = settings.max_spike
        self._cycles: int | None = None  # the exposure that the kit should report, or None while that is unknown
        self._in_sync = False  # whether the last exchange ended cleanly, with nothing more on its way

        configuration = bytes([settings.binning, _GAIN_CODES[settings.gain], _ALL_ROWS])
        port.finish(self._command(_SET_CONFIGURATION + configuration, "binning and gain"))

        self._pixels = port.finish(self._count_pixels())
        furthest = settings.last_pixel or settings.first_pixel
        if furthest > self._pixels:
            raise InputError(
                f"{port.name}: pixel {furthest} is asked for, but the kit sends {self._pixels}. "
                "Check first_pixel, last_pixel and binning."
            )
        self._kept = slice(settings.first_pixel - 1, settings.last_pixel)
        kept_pixels = range(self._pixels)[self._kept]

        bands = settings.bands_for(len(kept_pixels))
        super().__init__(port, "Chromation dev-kit", bands, _LINEAR_LIMIT, settings)
        self.set_exposure(settings.exposure_us)

    def _scan(self) -> Conversation[DetectorScan | Gap]:
        counts = yield from self._capture()
        if isinstance(counts, Gap):
            return counts
        if len(counts) != self._pixels:
            return DAMAGED
        kept = counts[self._kept]
        if self._max_spike and largest_spike(kept) > self._max_spike:
            return DAMAGED
        return DetectorScan(kept)

    def _apply_exposure(self, exposure_us: float) -> Conversation[float]:
        cycles = round(exposure_us / _CYCLE_US)
        self._cycles = None
        yield from self._command(_SET_EXPOSURE + struct.pack(">H", cycles), "exposure")
        self._cycles = cycles
        return float(cycles * _CYCLE_US)

    def _count_pixels(self) -> Conversation[int]:
        """Learn how many pixels the kit sends, from a spectrum at the shortest exposure."""
        yield from self._apply_exposure(_CYCLE_US)
        for _ in range(_TRIES):
            counts = yield from self._capture()
            if not isinstance(counts, Gap):
                return len(counts)
        raise self._port.no_answer_error("a spectrum from a Chromation kit")

    def _capture(self) -> Conversation[Array | Gap]:
        """Take one spectrum, and return the counts of all its pixels, or a Gap if it was lost."""
        port = self._port
        yield from self._synchronise()
        self._in_sync = False
        port.write(_CAPTURE)
        exposure_s = (self._cycles or 0) * _CYCLE_US / 1e6
        deadline_ns = port.deadline_ns(_MAX_REPLY_BYTES, exposure_s)

        head = yield from self._take(_NUMBER_REPLY_BYTES, deadline_ns)
        pixels = int.from_bytes(head[2:], "big")
        if len(head) < _NUMBER_REPLY_BYTES or not head.startswith(_OK) or not 0 < pixels <= _MAX_PIXELS:
            return DAMAGED if head else UNANSWERED

        data = yield from self._take(2 * pixels, deadline_ns)
        if len(data) < 2 * pixels or port.received:  # too few bytes, or too many
            return DAMAGED

        cycles = yield from self._read_cycles()
        if cycles != self._cycles:
            return DAMAGED
        self._in_sync = True
        return np.frombuffer(data, ">u2")

    def _command(self, request: bytes, what: str) -> Conversation[None]:
        """Repeat a request until the kit accepts it. If it never does, raise a DeviceError that names `what`."""
        for _ in range(_TRIES):
            yield from self._synchronise()
            self._port.write(request)
            reply = yield from self._take(len(_OK), self._port.deadline_ns(reply_bytes=8))
            self._in_sync = reply == _OK
            if self._in_sync:
                return
        raise DeviceError(f"{self._port.name}: the kit did not accept its {what}. Unplug it and plug it in again.")

    def _synchronise(self) -> Conversation[None]:
        """Make sure that the next byte to come answers the next request."""
        port = self._port
        if self._in_sync and not port.received:
            return

        cycles = None
        yield from port.discard_until_quiet(_MAX_REPLY_BYTES)
        for _ in range(_TRIES):
            cycles = yield from self._read_cycles()
            yield from port.discard_until_quiet(_MAX_REPLY_BYTES)  # that may have been the start of a late spectrum
            if cycles is not None and self._cycles in (None, cycles):
                self._in_sync = True
                return

        if cycles is None:
            raise port.no_answer_error("a reply from a Chromation kit")
        raise DeviceError(f"{port.name}: the kit has lost its exposure setting, so it restarted. Check its power.")

    def _read_cycles(self) -> Conversation[int | None]:
        """Ask the kit for its exposure, in cycles. None means that no valid reply came."""
        self._port.write(_GET_EXPOSURE)
        deadline_ns = self._port.deadline_ns(len(_GET_EXPOSURE) + _NUMBER_REPLY_BYTES)
        reply = yield from self._take(_NUMBER_REPLY_BYTES, deadline_ns)
        if len(reply) != _NUMBER_REPLY_BYTES or not reply.startswith(_OK):
            return None
        return int.from_bytes(reply[2:], "big")

    def _take(self, count: int, deadline_ns: int) -> Conversation[bytes]:
        """Wait for `count` bytes and return them, or as many as come in time."""
        yield from self._port.wait_for(lambda: len(self._port.received) >= count, deadline_ns)
        return self._port.take(count)


def open_source(address: Address) -> Source:
    """Open and set up the kit at a `chromation://` address."""
    settings = parse_settings(ChromationSettings, address.options, address)
    port = SerialPort(address, settings)
    with port.closed_on_error():
        return Chromation(port, settings)
