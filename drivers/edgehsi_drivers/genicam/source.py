"""The camera as a source of lines."""

import logging
import time
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from edgehsi.plugins import Address, Array, Arrival, DeviceError, Gap, SourceInfo, clock_ns, parse_settings
from edgehsi_drivers.genicam import configure
from edgehsi_drivers.genicam.discovery import open_camera
from edgehsi_drivers.genicam.library import faults, reason
from edgehsi_drivers.genicam.nodes import Nodes
from edgehsi_drivers.genicam.pixels import compiled_kernel
from edgehsi_drivers.genicam.settings import CameraSettings
from edgehsi_drivers.genicam.stream import FrameStream

log = logging.getLogger(__name__)

_SIMULATOR_VENDOR = "edgehsi"
_POOL_BYTES = 48 << 20
_PROBE_NS = 250_000_000  # how long a silence lasts before we ask whether the camera is still there
_RETRIGGER_NS = 1_000_000_000
_RATE_CHECK_NS = 2_000_000_000
_SILENCE_S, _SILENT_FRAMES = 5.0, 3  # the longer of the two is a fault


class CameraSource:
    def __init__(self, address: Address) -> None:
        settings = parse_settings(CameraSettings, address.options, address)
        self._profile = settings.load_profile()
        self._stream: FrameStream | None = None
        self._first_frame: tuple[int, int] | None = None
        """Its time, and how many had been counted by then."""
        self._discarded = 0
        self._valid_from_ns = self._heard_ns = self._retrigger_ns = 0
        with ExitStack() as stack:
            self._camera, self._acquirer = stack.enter_context(open_camera(address, settings.cti))
            self._nodes = Nodes(self._acquirer.remote_device.node_map, self._camera)
            self._format, self._layout = configure.configure(self._nodes, self._profile, settings)
            trigger = configure.read_trigger(self._nodes)
            self._triggers_itself = trigger == "Software"
            self._may_pause = trigger not in (None, "Software")  # an encoder is silent whenever the belt stands
            buffers = settings.buffers or min(max(_POOL_BYTES // self._layout.frame.nbytes, 8), 256)
            self._acquirer.num_buffers = max(buffers, self._acquirer.min_num_buffers)
            self.info = SourceInfo(
                name=self._camera.name,
                samples=self._layout.line.shape[1],
                bands=self._layout.bands,
                dtype=np.dtype(np.uint16),
                saturation=self._profile.saturation or self._format.saturation,
                simulated=self._camera.detail("vendor") == _SIMULATOR_VENDOR,
            )
            self._read_timing()
            self._promised_rate_hz = settings.rate or self.info.rate_hz
            self._in_place = self._layout.is_whole_frame
            compiled_kernel()
            self.set_shutter(False)  # it stays as the last program left it
            self._resources: ExitStack | None = stack.pop_all()

    def start(self) -> None:
        self._check_open()
        if self._stream is not None:
            return
        try:
            stream = FrameStream(self._acquirer, self._camera, self._format, self.info.rate_hz)
            self._acquirer.start()
        except faults(AttributeError) as error:
            raise self._failure("it does not start", error) from error
        self._stream = stream
        self._heard_ns = clock_ns()

    def read(self, out: Array, timeout_s: float) -> Arrival | Gap | None:
        self._check_open()
        if (stream := self._stream) is None:
            raise DeviceError(f"{self._camera}: it has not been started.")
        if out.shape != self._layout.line.shape or not out.flags.c_contiguous:
            raise ValueError(f"Expected a C-contiguous line of {self._layout.line.shape}, but found {out.shape}.")
        deadline_ns = clock_ns() + round(timeout_s * 1e9)
        while True:
            if self._triggers_itself:
                self._trigger()
            result = self._next(stream, out if self._in_place else self._layout.frame, deadline_ns)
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
        self._check_promises(stream)
        missing = self._discarded
        self._discarded = 0
        return Arrival(result.clock_ns, missing)

    def set_shutter(self, closed: bool) -> bool:
        if (shutter := self._profile.shutter) is None:
            return False
        self._nodes.write_all(shutter.close if closed else shutter.open)
        self._settle(shutter.settle_s)
        return True

    def set_exposure(self, exposure_us: float) -> None:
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
        exposure_us = configure.read_exposure_us(self._nodes)
        rate_hz = configure.read_rate_hz(self._nodes)
        frame_s = max((exposure_us or 0) / 1e6, 1 / rate_hz if rate_hz else 0)
        silence_s = None if self._may_pause else max(_SILENCE_S, _SILENT_FRAMES * frame_s)
        self.info = replace(self.info, exposure_us=exposure_us, rate_hz=rate_hz, max_silence_s=silence_s)

    def _check_open(self) -> None:
        if self._resources is None:
            raise DeviceError(f"{self._camera}: it has been closed. Open it anew.")

    def _next(self, stream: FrameStream, frame: Array, deadline_ns: int) -> Arrival | Gap | None:
        try:
            result = stream.next(frame, min(deadline_ns, self._heard_ns + _PROBE_NS))
        except faults() as error:
            raise self._failure("its stream failed", error) from error
        now_ns = clock_ns()
        if result is not None:
            self._heard_ns = now_ns
            self._retrigger_ns = 0
        elif now_ns >= self._heard_ns + _PROBE_NS:
            self._nodes.check_alive()
            self._heard_ns = now_ns
        return result

    def _trigger(self) -> None:
        """One software trigger is outstanding at a time."""
        if (now_ns := clock_ns()) >= self._retrigger_ns:
            self._nodes.write("TriggerSoftware")
            self._retrigger_ns = now_ns + _RETRIGGER_NS + round(self._exposure_s * 1e9)

    def _settle(self, seconds: float) -> None:
        """Wait out a change. Frames that may have been exposed during it are counted as missing."""
        if (stream := self._stream) is None:
            time.sleep(seconds)
            return
        frame_s = max(self._exposure_s, min(1 / (self.info.rate_hz or 100), 0.1))
        self._valid_from_ns = clock_ns() + round((seconds + 2 * frame_s) * 1e9)
        # Frames without timestamps do not show their age, so the queue is emptied too.
        backlog = self._acquirer.num_buffers
        while backlog:
            settled = clock_ns() >= self._valid_from_ns
            result = self._next(stream, self._layout.frame, self._valid_from_ns)
            if result is not None:
                self._discarded += result.count if isinstance(result, Gap) else result.missing_before + 1
            if settled:
                backlog = 0 if result is None else backlog - 1

    def _check_promises(self, stream: FrameStream) -> None:
        """Cameras accept settings that they do not follow."""
        if stream.pixel_format is not self._format:
            log.warning(
                "%s: it is set to %s but sends %s, so it clips at %d. Set pixel_format=%s.",
                self._camera,
                self._format.name,
                stream.pixel_format.name,
                stream.pixel_format.saturation,
                stream.pixel_format.name,
            )
            self._format = stream.pixel_format
            self.info = replace(self.info, saturation=self._profile.saturation or self._format.saturation)
        # Counted from the first line, since a camera may be slow to start.
        first_ns, first_count = self._first_frame = self._first_frame or (stream.last_frame_ns, stream.losses.frames)
        promised_hz = self._promised_rate_hz
        running_ns = stream.last_frame_ns - first_ns
        if promised_hz and running_ns > max(_RATE_CHECK_NS, 50e9 / promised_hz):
            self._promised_rate_hz = None
            if (rate_hz := (stream.losses.frames - first_count) / running_ns * 1e9) < 0.9 * promised_hz:
                log.warning(
                    "%s: it is set to %g lines/s but runs at about %.0f. Shorten the exposure or send fewer pixels.",
                    self._camera,
                    promised_hz,
                    rate_hz,
                )
                self.info = replace(self.info, rate_hz=rate_hz)

    def _failure(self, what: str, error: Exception) -> DeviceError:
        return DeviceError(f"{self._camera}: {what} ({reason(error)}). Check its power and cable.")


def open_source(address: Address) -> CameraSource:
    return CameraSource(address)
