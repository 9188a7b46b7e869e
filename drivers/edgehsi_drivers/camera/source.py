"""The camera as a source of lines."""

import logging
import time
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from edgehsi.core.camera_settings import EarlierSettings
from edgehsi.plugins import Array, Arrival, DeviceError, Gap, Loss, SourceInfo, clock_ns
from edgehsi_drivers.camera import link, pacing, regions
from edgehsi_drivers.camera.configure import configure
from edgehsi_drivers.camera.diagnosis import Finding, diagnose
from edgehsi_drivers.camera.health import CameraHealth
from edgehsi_drivers.camera.missed_triggers import MissedTriggers, bind_counter
from edgehsi_drivers.camera.nodes import Nodes
from edgehsi_drivers.camera.pixels import compiled_kernel
from edgehsi_drivers.camera.rate_check import RateCheck
from edgehsi_drivers.camera.settings import CameraSettings
from edgehsi_drivers.camera.shutter import move_shutter
from edgehsi_drivers.camera.stream import FrameStream
from edgehsi_drivers.camera.transport import Connection

log = logging.getLogger(__name__)

_SIMULATOR_VENDORS = ("edgehsi", "Aravis")

_PROBE_NS = 250_000_000  # how long a silence lasts before we ask whether the camera is still there
_STATISTICS_NS = 250_000_000
_RETRIGGER_NS = 1_000_000_000  # how long, beyond the exposure, a software trigger may go unanswered

# A silence is a fault once it outlasts both of these.
_SILENCE_S = 5.0
_SILENT_FRAMES = 3

# For the time that a frame takes, when waiting out a change of shutter or exposure.
_ASSUMED_RATE_HZ = 100
_MAX_SETTLE_PERIOD_S = 0.1


class CameraSource:
    """A `Source` of uint16 lines, with `HasShutter`, `HasExposure`, and the runtime's `HasQueue` and `Camera`.

    Creating one enters `opening`, sets the camera up and opens its shutter. Frames flow from `start`.
    """

    def __init__(self, opening: AbstractContextManager[Connection], settings: CameraSettings) -> None:
        settings.load_profile()  # a mistake in it should show even while the camera is away
        self._stream: FrameStream | None = None
        self._missed_triggers: MissedTriggers | None = None
        self._discarded = 0  # frames to report as missing before the next line
        self._valid_from_ns = 0  # frames from before this may have been exposed during a change
        self._heard_ns = 0  # when the camera last showed that it is there
        self._retrigger_ns = 0  # when the next software trigger may be sent
        self._statistics_due_ns = 0

        # If anything here fails, the stack closes the camera. Otherwise `close` takes that over.
        with ExitStack() as stack:
            self._connection = stack.enter_context(opening)
            self._nodes = Nodes(self._connection)
            stack.callback(self._nodes.disconnect)
            if settings.regions or settings.choose_bands:
                stack.callback(self._clear_regions)
            self._set_up(settings)
            compiled_kernel()  # so that the first frame does not wait for it
            self.set_shutter(False)  # it stays as the last program left it
            self._resources: ExitStack | None = stack.pop_all()

    def _set_up(self, settings: CameraSettings) -> None:
        connection = self._connection
        nodes = self._nodes
        profile = settings.load_profile(connection.model)
        configuration = configure(nodes, profile, settings)
        self._profile = profile
        self._format = configuration.pixel_format
        self._layout = configuration.layout
        self._shape = self._layout.shape
        self._in_place = self._layout.is_whole_frame
        self.settings_to_restore = EarlierSettings(
            configuration.count_settings | configuration.pacing_settings, is_reconnection=True
        )

        self._chooses_packet_size = settings.packet_size is None and not settings.writes(profile, link.PACKET_SIZE)
        if settings.packet_size:
            nodes.write(link.PACKET_SIZE, settings.packet_size)
        elif self._chooses_packet_size:
            link.fit_packet_size(connection, nodes)

        trigger = pacing.read_trigger(nodes)
        self._software_triggered = trigger == "Software"
        self._may_pause = trigger not in (None, "Software")  # an encoder is silent whenever the belt stands
        self._counts_missed_triggers = self._may_pause and bind_counter(nodes, profile, settings)
        is_left_on = trigger is not None and not pacing.asks_for_trigger(profile, settings)
        if is_left_on:
            log.info("%s: it was found set to the trigger %s, and stays so.", connection, trigger)
        is_new = settings.earlier is None or not settings.earlier.is_reconnection
        leftover_trigger = trigger if is_left_on and self._may_pause and is_new else None
        self.camera_health = CameraHealth(connection.name, nodes.read(link.PACKET_SIZE), leftover_trigger)

        self.info = SourceInfo(
            name=connection.name,
            samples=self._shape[1],
            bands=self._layout.bands,
            dtype=np.dtype(np.uint16),
            saturation=profile.saturation or self._format.saturation,
            simulated=connection.vendor in _SIMULATOR_VENDORS,
            camera_settings=configuration.count_settings,
        )
        self._read_timing()
        self._rate_check = RateCheck(configuration.rate_hz or self.info.rate_hz)
        self._frame_bytes = self._format.size_bytes(self._layout.frame.size)
        self._buffers = settings.buffers or link.default_buffer_count(
            connection.bus, self._frame_bytes, self.info.rate_hz
        )

    def start(self) -> None:
        self._check_open()
        if self._stream is not None:
            return
        if self._counts_missed_triggers and self._missed_triggers is None:
            self._missed_triggers = MissedTriggers(self._nodes)
        try:
            with self._nodes.lock:
                buffers = self._connection.start(self._buffers)
        except self._connection.errors as error:
            raise self._device_error("it does not start", error) from error
        self._stream = FrameStream(buffers, self._buffers, self._connection, self._format, self.info.rate_hz)
        self._heard_ns = clock_ns()
        self.camera_health.note_start()

    def read(self, out: Array, timeout_s: float) -> Arrival | Gap | None:
        self._check_open()
        stream = self._stream
        if stream is None:
            raise DeviceError(f"{self._connection}: it has not been started.")
        shape = self._shape
        if out.shape != shape or out.dtype != np.uint16 or not out.flags.c_contiguous or not out.flags.writeable:
            raise ValueError(f"Expected a C-contiguous line of {shape} uint16, but found {out.shape} {out.dtype}.")

        frame = out if self._in_place else self._layout.frame
        deadline_ns = clock_ns() + round(timeout_s * 1e9)
        while True:
            if self._software_triggered:
                self._trigger()
            result = self._next_frame(stream, frame, deadline_ns)
            if isinstance(result, Gap):
                self._shrink_packets_if_none_gets_through()
                return result
            if result is not None:
                self._discarded += result.missing_before
                if result.clock_ns >= self._valid_from_ns:
                    break
                self._discarded += 1
            if clock_ns() >= deadline_ns:
                return None

        if not self._in_place:
            self._layout.copy_line(out)
        self._check_settings_followed(stream)
        missing = self._discarded
        if self._missed_triggers is not None:
            missing += self._missed_triggers.before(result.clock_ns)
        self._discarded = 0
        return result if missing == result.missing_before else Arrival(result.clock_ns, missing)

    @property
    def queue_s(self) -> float:
        """How long the buffers last. Under a trigger, that is at the highest rate seen so far."""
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
        if stream is None or (self._missed_triggers is not None and self._missed_triggers.are_waiting):
            return []
        decode = stream.decoder.decode_if_as_before
        layout = self._layout

        def fill_in_place(buffer: Any, place: int, stamp_ns: int) -> bool:
            return decode(buffer, out[place])

        def fill_through_frame(buffer: Any, place: int, stamp_ns: int) -> bool:
            is_decoded = decode(buffer, layout.frame)
            layout.copy_line(out[place])
            return is_decoded

        try:
            return stream.take_plain_frames(len(out), fill_in_place if self._in_place else fill_through_frame)
        except self._connection.errors as error:
            raise self._device_error("its stream failed", error) from error

    def set_shutter(self, closed: bool) -> bool:
        """Move the shutter, and wait for it to come to rest. Returns False if the profile describes none."""
        shutter = self._profile.shutter
        if shutter is None:
            return False
        move_shutter(self._nodes, shutter.close if closed else shutter.open)
        self._settle(shutter.settle_s)
        return True

    def set_exposure(self, exposure_us: float) -> None:
        """Change the exposure. Frames that may have been taken at the old one are counted as missing."""
        old_exposure_s = self._exposure_s
        pacing.set_exposure(self._nodes, exposure_us)
        self._read_timing()
        if self._stream is not None:
            self._settle(old_exposure_s)

    def diagnose(self) -> list[Finding]:
        self._update_statistics()
        counts = self.camera_health.statistics()
        return diagnose(self._connection, self._nodes, self.info, self._frame_bytes, self._buffers, counts)

    def read_nodes(self) -> dict[str, Any]:
        return self._nodes.read_all()

    def close(self) -> None:
        resources = self._resources
        if resources is None:
            return
        with resources:
            self._resources = None
            self._update_statistics()
            self._stream = None
            if self._missed_triggers is not None:
                self._missed_triggers.close()

    def _clear_regions(self) -> None:
        """Leave the camera with its whole frame. Regions would outlast even a loss of power."""
        with suppress(DeviceError, *self._connection.errors):
            self._nodes.check_alive()
            self._connection.stop()
            self._nodes.write(regions.ENABLE, False, optional=True)

    @property
    def _exposure_s(self) -> float:
        return (self.info.exposure_us or 0) / 1e6

    def _read_timing(self) -> None:
        """Put the camera's present exposure and rate into `info`, with the silence that they allow."""
        exposure_us = pacing.read_exposure_us(self._nodes)
        rate_hz = pacing.read_rate_hz(self._nodes)
        exposure_s = (exposure_us or 0) / 1e6
        period_s = 1 / rate_hz if rate_hz else 0
        frame_s = max(exposure_s, period_s)
        silence_s = None if self._may_pause else max(_SILENCE_S, _SILENT_FRAMES * frame_s)
        self.info = replace(self.info, exposure_us=exposure_us, rate_hz=rate_hz, max_silence_s=silence_s)

    def _check_open(self) -> None:
        if self._resources is None:
            raise DeviceError(f"{self._connection}: it has been closed. Open it anew.")

    def _next_frame(self, stream: FrameStream, frame: Array, deadline_ns: int) -> Arrival | Gap | None:
        """Wait for a frame. A long silence returns None before the deadline, after checking that the camera answers."""
        try:
            result = stream.next(frame, min(deadline_ns, self._heard_ns + _PROBE_NS))
        except self._connection.errors as error:
            raise self._device_error("its stream failed", error) from error

        now_ns = clock_ns()
        if now_ns >= self._statistics_due_ns:
            self._statistics_due_ns = now_ns + _STATISTICS_NS
            self._update_statistics()
            if self._missed_triggers is not None and self._missed_triggers.failure:
                raise self._missed_triggers.failure
        if result is not None:
            self._heard_ns = now_ns
            self._retrigger_ns = 0
            if isinstance(result, Gap) and result.cause is Loss.CORRUPT:
                self.camera_health.note_incomplete()
            else:
                self.camera_health.incomplete_in_a_row = 0
                self.camera_health.has_had_line = True
        elif now_ns >= self._heard_ns + _PROBE_NS:
            self._nodes.check_alive()
            self._heard_ns = now_ns
        return result

    def _update_statistics(self) -> None:
        if self._stream is not None:
            self.camera_health.link_counts = self._stream.buffers.statistics()
        if self._missed_triggers is not None:
            self.camera_health.missed_triggers = self._missed_triggers.total

    def _shrink_packets_if_none_gets_through(self) -> None:
        """Start again with small packets if no frame has ever come whole. A switch may be dropping large ones."""
        health = self.camera_health
        size = health.packet_size or 0
        if (
            health.has_had_line
            or size <= link.ETHERNET_MTU
            or not (self._chooses_packet_size and health.is_all_incomplete)
        ):
            return
        self._chooses_packet_size = False
        self._stream = None
        try:
            with self._nodes.lock:
                self._connection.stop()
        except self._connection.errors as error:
            raise self._device_error("it does not stop", error) from error
        link.shrink_packets(self._nodes, link.ETHERNET_MTU)
        health.packet_size = self._nodes.read(link.PACKET_SIZE)
        log.warning(
            "%s: no frame came whole at a packet size of %d bytes, so it is now %d. "
            "Raise the MTU of every switch on the way, or give packet_size=%d.",
            *(self._connection, size, health.packet_size, health.packet_size),
        )
        self.start()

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
                self._connection,
                self._format.name,
                sent_format.name,
                sent_format.saturation,
                sent_format.name,
            )
            self._format = sent_format
            self.info = replace(self.info, saturation=self._profile.saturation or self._format.saturation)

        if rate_hz := self._rate_check.slower_rate_hz(stream.last_frame_ns, stream.losses.frames):
            log.warning(
                "%s: it is set to %g lines/s but runs at about %.0f. Shorten the exposure or send fewer pixels.",
                *(self._connection, self._rate_check.expected_hz, rate_hz),
            )
            self.info = replace(self.info, rate_hz=rate_hz)

    def _device_error(self, what: str, error: Exception) -> DeviceError:
        return DeviceError(f"{self._connection}: {what} ({self._connection.reason(error)}). Check its power and cable.")
