"""`sts://`: Ocean STS spectrometers on RS-232. The `obp` module has their wire format."""

import logging
import secrets
import struct
from enum import IntEnum

import numpy as np
from pydantic import Field

from edgehsi.core.arrays import Floats
from edgehsi.plugins import Address, Bands, DeviceError, Gap, Source, parse_settings
from edgehsi_drivers import obp
from edgehsi_drivers.serial_port import Conversation, SerialPort
from edgehsi_drivers.spectrometer import DAMAGED, UNANSWERED, AdjustableSpectrometer, DetectorScan, SpectrometerSettings
from edgehsi_drivers.wavelengths import polynomial_wavelengths

log = logging.getLogger(__name__)

_PIXELS = 1024
_SPECTRUM_BYTES = 2 * _PIXELS
_FULL_SCALE = 16383
_EXPOSURE_RANGE_US = (10, 85_000_000)
_MAX_COEFFICIENTS = 8
_TRIES = 3


class Message(IntEnum):
    """The OBP message types that this driver sends."""

    GET_SERIAL_NUMBER = 0x00000100
    GET_SPECTRUM = 0x00101000
    SET_INTEGRATION_TIME = 0x00110010
    SET_TRIGGER_MODE = 0x00110110
    SET_BINNING = 0x00110290
    SET_SCANS_TO_AVERAGE = 0x00120010
    SET_BOXCAR_WIDTH = 0x00121010
    GET_COEFFICIENT_COUNT = 0x00180100
    GET_COEFFICIENT = 0x00180101


# These undo whatever another program left set. Averaging or smoothing in the instrument would hide saturation from us.
_RAW_READOUT = {
    Message.SET_TRIGGER_MODE: b"\0",
    Message.SET_BINNING: b"\0",
    Message.SET_SCANS_TO_AVERAGE: b"\1\0",
    Message.SET_BOXCAR_WIDTH: b"\0",
}


class StsSettings(SpectrometerSettings):
    """The options of an `sts://` URL."""

    baud: int = Field(9600, ge=300, le=12_000_000)
    exposure_us: float = Field(10_000, ge=_EXPOSURE_RANGE_US[0], le=_EXPOSURE_RANGE_US[1])


class Sts(AdjustableSpectrometer):
    """An STS that is asked for each scan. Unless the user gives wavelengths, it uses those stored in the unit."""

    exposure_range_us = _EXPOSURE_RANGE_US

    def __init__(self, port: SerialPort, settings: StsSettings) -> None:
        self._port = port
        self._regarding = secrets.randbits(32)  # so that a late reply to an earlier run matches no request of ours
        self._checksummed = False

        # The first reply shows whether this unit sends checksums. If it does, a later reply without one is damaged.
        identity = port.finish(self._ask(Message.GET_SERIAL_NUMBER))
        self._checksummed = identity.checksummed
        if not self._checksummed:
            log.warning("%s sends no checksums, so a changed byte inside a spectrum can go unnoticed.", port.name)

        for message, data in _RAW_READOUT.items():
            reply = port.finish(self._ask(message, data, may_refuse=True))
            if reply.refused:
                log.info("%s refused %s (%s), and is used as it is.", port.name, message.name, reply.reason)

        wavelengths_nm = settings.wavelengths_nm(_PIXELS)
        if wavelengths_nm is None:
            wavelengths_nm = port.finish(self._stored_wavelengths())
        serial_number = "".join(filter(str.isprintable, identity.data.decode("ascii", "ignore")))
        super().__init__(port, f"Ocean STS {serial_number}", Bands.of(_PIXELS, wavelengths_nm), _FULL_SCALE, settings)
        self.set_exposure(settings.exposure_us)

    def _scan(self) -> Conversation[DetectorScan | Gap]:
        reply = yield from self._exchange(Message.GET_SPECTRUM, b"", _SPECTRUM_BYTES, self._exposure_s)
        if isinstance(reply, Gap):
            return reply
        if reply.refused and reply.error != obp.BAD_CHECKSUM:
            raise self._refusal_error(Message.GET_SPECTRUM, reply)
        if reply.refused or len(reply.data) != _SPECTRUM_BYTES:
            return DAMAGED

        counts = np.frombuffer(reply.data, "<u2")
        if not reply.checksummed and counts.max() > _FULL_SCALE:
            return DAMAGED
        return DetectorScan(counts)

    def _apply_exposure(self, exposure_us: float) -> Conversation[float]:
        yield from self._ask(Message.SET_INTEGRATION_TIME, struct.pack("<I", round(exposure_us)))
        return float(round(exposure_us))

    def _stored_wavelengths(self) -> Conversation[Floats | None]:
        """Read the unit's own wavelength calibration. Warns and returns None if it has no usable one."""
        reply = yield from self._ask(Message.GET_COEFFICIENT_COUNT)
        count = int.from_bytes(reply.data, "little")
        stored = b""
        for index in range(min(count, _MAX_COEFFICIENTS)):
            reply = yield from self._ask(Message.GET_COEFFICIENT, bytes([index]))
            stored += reply.data

        if count > 1 and len(stored) == 4 * count:  # each is a float32
            centres = polynomial_wavelengths(struct.unpack(f"<{count}f", stored), _PIXELS)
            if np.isfinite(centres).all() and centres[0] > 0 and (np.diff(centres) > 0).all():
                return centres
        log.warning("%s holds no usable wavelength calibration. Give one with wavelengths=FILE.", self._port.name)
        return None

    def _ask(self, message: Message, data: bytes = b"", may_refuse: bool = False) -> Conversation[obp.ObpReply]:
        """Repeat a request until it is answered. Raises DeviceError if it never is, or is refused unexpectedly."""
        for _ in range(_TRIES):
            reply = yield from self._exchange(message, data)
            if isinstance(reply, Gap) or (reply.refused and reply.error == obp.BAD_CHECKSUM):
                continue
            if reply.refused and not may_refuse:
                raise self._refusal_error(message, reply)
            return reply
        raise self._port.no_answer_error("a reply from an Ocean STS")

    def _exchange(
        self, message: Message, data: bytes, reply_bytes: int = 0, busy_s: float = 0
    ) -> Conversation[obp.ObpReply | Gap]:
        """Send a request once, and return its reply, or a Gap if no valid one comes in time."""
        port = self._port
        self._regarding = (self._regarding + 1) % 2**32
        seen_before = port.bytes_seen
        port.received.clear()
        port.write(obp.request(message, self._regarding, data, want_ack=message.name.startswith("SET")))

        # Time for the request and for two spectra, since one that was given up may still be ahead of this reply.
        deadline_ns = port.deadline_ns(3 * obp.OVERHEAD_BYTES + 2 * reply_bytes, busy_s)
        reply = yield from port.wait_for(lambda: self._take_reply(message), deadline_ns)
        if reply:
            return reply
        return DAMAGED if port.bytes_seen > seen_before else UNANSWERED

    def _take_reply(self, message: Message) -> obp.ObpReply | None:
        """Take the reply to the latest request if it has come, and discard any others before it."""
        while reply := obp.take_reply(self._port.received):
            ours = (reply.kind, reply.regarding) == (message, self._regarding) and reply.error != obp.DEFERRED
            if ours and (reply.checksummed or not self._checksummed):
                return reply
        return None

    def _refusal_error(self, message: Message, reply: obp.ObpReply) -> DeviceError:
        return DeviceError(
            f"{self._port.name}: the spectrometer refused {message.name} ({reply.reason}). Switch it off and on."
        )


def open_source(address: Address) -> Source:
    """Open and set up the STS at an `sts://` address."""
    settings = parse_settings(StsSettings, address.options, address)
    port = SerialPort(address, settings)
    with port.closed_on_error():
        return Sts(port, settings)
