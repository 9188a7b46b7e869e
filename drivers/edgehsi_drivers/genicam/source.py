"""The camera as a source of lines."""

import logging
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from edgehsi.plugins import Address, Array, Arrival, DeviceError, Gap, SourceInfo, clock_ns, parse_settings
from edgehsi_drivers.genicam import configure
from edgehsi_drivers.genicam.discovery import open_camera
from edgehsi_drivers.genicam.library import library_errors, reason
from edgehsi_drivers.genicam.nodes import Nodes
from edgehsi_drivers.genicam.pixels import compiled_kernel
from edgehsi_drivers.genicam.settings import CameraSettings
from edgehsi_drivers.genicam.stream import FrameStream

log = logging.getLogger(__name__)

_SIMULATOR_VENDOR = "edgehsi"

# Unless the user says otherwise, the producer gets a usual pool of buffers, or more if a backlog of this long needs it.
_BACKLOG_S = 0.2
_MIN_BUFFERS = 8
_USUAL_BUFFERS = 256
_USUAL_POOL_BYTES = 48 << 20
_MAX_BUFFERS = 4096
_MAX_POOL_BYTES = 128 << 20
_ASSUMED_TRIGGER_RATE_HZ = 2500

_PROBE_NS = 250_000_000  # how long a silence lasts before we ask whether the camera is still there
_RETRIGGER_NS = 1_000_000_000  # how long, beyond the exposure, a software trigger may go unanswered

# A silence is a fault once it outlasts both of these.
_SILENCE_S = 5.0
_SILENT_FRAMES = 3

# The true frame rate is measured once, after both of these have passed, and should reach this share of the one set.
_RATE_CHECK_NS = 2_000_000_000
_RATE_CHECK_FRAMES = 50
_MIN_RATE_SHARE = 0.9

# For the time that a frame takes, when waiting out a change of shutter or exposure.
_ASSUMED_RATE_HZ = 100
_MAX_SETTLE_PERIOD_S = 0.1


class CameraSource:
    """A GenICam camera as a `Source` of uint16 lines, with `HasShutter`, `HasExposure` and the runtime's `HasQueue`.

    Creating one opens the camera, sets it up and opens its shutter. Frames flow from `start`.
    """

    def __init__(self, address: Address) -> None:
        settings = parse_settings(CameraSettings, address.options, address)
        self._profile = settings.load_profile()
        self._stream: FrameStream | None = None
        self._first_frame: tuple[int, int] | None = None  # its time, and how many frames had been counted by then
        self._discarded = 0  # frames to report as missing before the next line
        self._valid_from_ns = 0  # frames from before this may have been exposed during a change
        self._heard_ns = 0  # when the camera last showed that it is there
        self._retrigger_ns = 0  # when the next software trigger may be sent

        # If anything here fails, the stack closes the camera. Otherwise `close` takes that over.
        with ExitStack() as stack:
            self._camera, self._acquirer = stack.enter_context(open_camera(address, settings.cti))
            self._nodes = Nodes(self._acquirer.remote_device.node_map, self._camera)
            self._format, self._layout = configure.configure(self._nodes, self._profile, settings)

            trigger = configure.read_trigger(self._nodes)
            self._software_triggered = trigger == "Software"
            self._may_pause = trigger not in (None, "Software")  # an encoder is silent whenever the belt stands

            self.info = SourceInfo(
                name=self._camera.name,
                samples=self._layout.line.shape[1],
                bands=self._layout.bands,
                dtype=np.dtype(np.uint16),
                saturation=self._profile.saturation or self._format.saturation,
                simulated=self._camera.detail("vendor") == _SIMULATOR_VENDOR,
            )
            self._read_timing()
            self._unchecked_rate_hz = settings.rate or self.info.rate_hz
            self._in_place = self._layout.is_whole_frame

            frame_bytes = self._format.size_bytes(self._layout.frame.size)
            buffers = settings.buffers or _default_buffer_count(frame_bytes, self.info.rate_hz)
            self._buffers: int = max(buffers, self._acquirer.min_num_buffers)
            self._acquirer.num_buffers = self._buffers

            compiled_kernel()  # so that the first frame does not wait for it
            self.set_shutter(False)  # it stays as the last program left it
            self._resources: ExitStack | None = stack.pop_all()

    def start(self) -> None:
        self._check_open()
        if self._stream is not None:
            return
        try:
            stream = FrameStream(self._acquirer, self._camera, self._format, self.info.rate_hz)
            self._acquirer.start()
        except library_errors(AttributeError) as error:
            raise self._device_error("it does not start", error) from error
        self._stream = stream
        self._heard_ns = clock_ns()

    def read(self, out: Array, timeout_s: float) -> Arrival | Gap | None:
        self._check_open()
        stream = self._stream
        if stream is None:
            raise DeviceError(f"{self._camera}: it has not been started.")
        shape = self._layout.line.shape
        if out.shape != shape or out.dtype != np.uint16 or not out.flags.c_contiguous or not out.flags.writeable:
            raise ValueError(f"Expected a C-contiguous line of {shape} uint16, but found {out.shape} {out.dtype}.")

        frame = out if self._in_place else self._layout.frame
        deadline_ns = clock_ns() + round(timeout_s * 1e9)
        while True:
            if self._software_triggered:
                self._trigger()
            result = self._next_frame(stream, frame, deadline_ns)
            if isinstance(result, Gap):
                return result
            if result is not None:
                self._discarded += result.missing_before
                if result.clock_ns >= self._valid_from_ns:
                    break
                self._discarded += 1
            if clock_ns() >= deadline_ns:
                return None

        if not self._in_place:
            out[...] = self._layout.line
        self._check_settings_followed(stream)
        missing = self._discarded
        self._discarded = 0
        return result if missing == result.missing_before else Arrival(result.clock_ns, missing)

    @property
    def queue_s(self) -> float:
        """How long the producer's buffers last. Under a trigger, that is at the highest rate seen so far."""
        stream = self._stream
        if stream is None or self._software_triggered or not stream.keeps_times:
            return 0
        period_s = 1 / self.info.rate_hz if self.info.rate_hz else (stream.shortest_period_ns or 0) / 1e9
        return self._buffers * period_s

    def shed(self, before_ns: int) -> None:
        if self._stream is not None:
            self._stream.shed_before_ns = before_ns

    def read_waiting(self, out: Array) -> list[int]:
        stream = self._stream
        if stream is None:
            return []
        decode = stream.decoder.decode_if_as_before
        layout = self._layout

        def fill_in_place(buffer: Any, place: int, stamp_ns: int) -> bool:
            return decode(buffer, out[place])

        def fill_through_frame(buffer: Any, place: int, stamp_ns: int) -> bool:
            is_decoded = decode(buffer, layout.frame)
            out[place] = layout.line
            return is_decoded

        try:
            return stream.take_plain_frames(len(out), fill_in_place if self._in_place else fill_through_frame)
        except library_errors() as error:
            raise self._device_error("its stream failed", error) from error

    def set_shutter(self, closed: bool) -> bool:
        """Move the shutter, and wait for it to come to rest. Returns False if the profile describes none."""
        shutter = self._profile.shutter
        if shutter is None:
            return False
        self._nodes.write_all(shutter.close if closed else shutter.open)
        self._settle(shutter.settle_s)
        return True

    def set_exposure(self, exposure_us: float) -> None:
        """Change the exposure. Frames that may have been taken at the old one are counted as missing."""
        old_exposure_s = self._exposure_s
        configure.set_exposure(self._nodes, exposure_us)
        self._read_timing()
        if self._stream is not None:
            self._settle(old_exposure_s)

    def close(self) -> None:
        resources = self._resources
        self._resources = None
        self._stream = None
        self._nodes.disconnect()
        if resources is not None:
            resources.close()

    @property
    def _exposure_s(self) -> float:
        return (self.info.exposure_us or 0) / 1e6

    def _read_timing(self) -> None:
        """Put the camera's present exposure and rate into `info`, with the silence that they allow."""
        exposure_us = configure.read_exposure_us(self._nodes)
        rate_hz = configure.read_rate_hz(self._nodes)
        exposure_s = (exposure_us or 0) / 1e6
        period_s = 1 / rate_hz if rate_hz else 0
        frame_s = max(exposure_s, period_s)
        silence_s = None if self._may_pause else max(_SILENCE_S, _SILENT_FRAMES * frame_s)
        self.info = replace(self.info, exposure_us=exposure_us, rate_hz=rate_hz, max_silence_s=silence_s)

    def _check_open(self) -> None:
        if self._resources is None:
            raise DeviceError(f"{self._camera}: it has been closed. Open it anew.")

    def _next_frame(self, stream: FrameStream, frame: Array, deadline_ns: int) -> Arrival | Gap | None:
        """Wait for a frame. A long silence returns None before the deadline, after checking that the camera answers."""
        try:
            result = stream.next(frame, min(deadline_ns, self._heard_ns + _PROBE_NS))
        except library_errors() as error:
            raise self._device_error("its stream failed", error) from error

        now_ns = clock_ns()
        if result is not None:
            self._heard_ns = now_ns
            self._retrigger_ns = 0
        elif now_ns >= self._heard_ns + _PROBE_NS:
            self._nodes.check_alive()
            self._heard_ns = now_ns
        return result

    def _trigger(self) -> None:
        """Send a software trigger, unless the last one may still bring its frame."""
        now_ns = clock_ns()
        if now_ns >= self._retrigger_ns:
            self._nodes.write("TriggerSoftware")
            self._retrigger_ns = now_ns + _RETRIGGER_NS + round(self._exposure_s * 1e9)

    def _settle(self, seconds: float) -> None:
        """Wait out a change. Frames that may have been exposed during it are counted as missing."""
        stream = self._stream
        if stream is None:
            time.sleep(seconds)
            return

        period_s = min(1 / (self.info.rate_hz or _ASSUMED_RATE_HZ), _MAX_SETTLE_PERIOD_S)
        frame_s = max(self._exposure_s, period_s)
        self._valid_from_ns = clock_ns() + round((seconds + 2 * frame_s) * 1e9)

        # Frames without timestamps do not show their age, so the queue is emptied too.
        backlog = self._buffers
        while backlog:
            settled = clock_ns() >= self._valid_from_ns
            result = self._next_frame(stream, self._layout.frame, self._valid_from_ns)
            if isinstance(result, Gap):
                self._discarded += result.count
            elif result is not None:
                self._discarded += result.missing_before + 1
            if settled:
                backlog = 0 if result is None else backlog - 1

    def _check_settings_followed(self, stream: FrameStream) -> None:
        """Warn, and correct `info`, if the pixel format or the rate is not the one set.

        Cameras accept settings that they do not follow.
        """
        sent_format = stream.decoder.pixel_format
        if sent_format is not self._format:
            log.warning(
                "%s: it is set to %s but sends %s, so it clips at %d. Set pixel_format=%s.",
                self._camera,
                self._format.name,
                sent_format.name,
                sent_format.saturation,
                sent_format.name,
            )
            self._format = sent_format
            self.info = replace(self.info, saturation=self._profile.saturation or self._format.saturation)

        # The rate is measured from the first line, since a camera may be slow to start.
        if self._first_frame is None:
            self._first_frame = (stream.last_frame_ns, stream.losses.frames)
        first_ns, first_count = self._first_frame
        expected_hz = self._unchecked_rate_hz
        running_ns = stream.last_frame_ns - first_ns
        if expected_hz and running_ns > max(_RATE_CHECK_NS, _RATE_CHECK_FRAMES * 1e9 / expected_hz):
            self._unchecked_rate_hz = None
            rate_hz = (stream.losses.frames - first_count) / running_ns * 1e9
            if rate_hz < _MIN_RATE_SHARE * expected_hz:
                log.warning(
                    "%s: it is set to %g lines/s but runs at about %.0f. Shorten the exposure or send fewer pixels.",
                    self._camera,
                    expected_hz,
                    rate_hz,
                )
                self.info = replace(self.info, rate_hz=rate_hz)

    def _device_error(self, what: str, error: Exception) -> DeviceError:
        return DeviceError(f"{self._camera}: {what} ({reason(error)}). Check its power and cable.")


def _default_buffer_count(frame_bytes: int, rate_hz: float | None) -> int:
    usual = min(_USUAL_BUFFERS, _USUAL_POOL_BYTES // frame_bytes)
    for_backlog = round(_BACKLOG_S * (rate_hz or _ASSUMED_TRIGGER_RATE_HZ))
    return max(_MIN_BUFFERS, usual, min(for_backlog, _MAX_BUFFERS, _MAX_POOL_BYTES // frame_bytes))


def open_source(address: Address) -> CameraSource:
    """Open and set up the camera at a `genicam://` address."""
    return CameraSource(address)
