"""A lab scan: a stage carries the sample under the camera at the speed that gives square pixels."""

import logging
import time
from dataclasses import replace

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.errors import DeviceError, InputError
from edgehsi.core.line import Gap, clock_ns
from edgehsi.core.source import Arrival, Source, Stage
from edgehsi.runtime.acquisition.camera import health_of
from edgehsi.runtime.station import StageSettings

log = logging.getLogger(__name__)

_POLL_S = 0.02
_CHECK_PERIOD_NS = 200_000_000
_MAX_MOVE_S = 300
_RUN_OUT_S = 0.5  # how long the last lines may take to come, once the stage stands still

# Measuring the camera's line rate.
_MIN_TIMING_S = 0.5
_MIN_TIMING_LINES = 5
_MAX_TIMING_S = 30


class StageScan:
    """A source that gives the lines of one pass. Closing it stops the stage, whatever went wrong."""

    def __init__(self, camera: Source, stage: Stage, settings: StageSettings) -> None:
        self._camera = camera
        self.camera_health = health_of(camera)
        self._stage = stage
        self._settings = settings
        self._pixel_mm = settings.field_of_view_mm / camera.info.samples
        self._lines_left = max(round(settings.length_mm / self._pixel_mm), 1)
        self.info = replace(camera.info, lines=self._lines_left)
        self._scan_start_ns = 0
        self._checked_ns = 0
        self._stood_still_ns: int | None = None

    def start(self) -> None:
        """Home the stage, measure the camera's line rate, and return once the stage is moving past the start."""
        if not self.info.live:
            raise InputError(f"{self.info.name}: a stage needs a source with a line rate of its own. Set one.")

        settings = self._settings
        stage = self._stage
        log.info("Homing the stage.")
        stage.home()
        self._wait_until_still()
        stage.move_to(settings.start_mm - settings.run_up_mm)
        self._wait_until_still()

        self._camera.start()
        scratch = np.empty((self.info.bands.count, self.info.samples), self.info.dtype)
        speed_mm_s = self._pixel_mm * self._measure_rate(scratch)
        log.info("Scanning %g mm at %.4g mm/s: %d lines.", settings.length_mm, speed_mm_s, self._lines_left)
        stage.move_to(settings.start_mm + settings.length_mm + settings.run_up_mm, speed_mm_s)

        # The lines of the run-up are read and thrown away.
        deadline = time.monotonic() + _MAX_MOVE_S
        while settings.run_up_mm and stage.position_mm() < settings.start_mm:
            if not stage.is_moving() or time.monotonic() > deadline:
                raise DeviceError(f"The stage did not reach {settings.start_mm:g} mm. Check that nothing blocks it.")
            self._camera.read(scratch, _POLL_S)
        self._scan_start_ns = clock_ns()

    def read(self, out: Array, timeout_s: float) -> Arrival | Gap | None:
        if self._lines_left <= 0:
            raise EOFError
        self._check_stage()
        event = self._camera.read(out, timeout_s)
        if isinstance(event, Gap):
            self._lines_left -= event.count
        elif event is not None:
            if event.clock_ns < self._scan_start_ns:  # left in the camera from before the scan
                return None
            self._lines_left -= 1 + event.missing_before
        return event

    def close(self) -> None:
        try:
            self._stage.close()
        finally:
            self._camera.close()

    def _wait_until_still(self) -> None:
        deadline = time.monotonic() + _MAX_MOVE_S
        while self._stage.is_moving():
            if time.monotonic() > deadline:
                raise DeviceError(f"The stage was still moving after {_MAX_MOVE_S} s. Check its speed setting.")
            time.sleep(_POLL_S)

    def _measure_rate(self, scratch: Array) -> float:
        """Time some lines, which are read into `scratch`, and return the line rate in Hz.

        Cameras accept rates that they cannot reach, and report them back unchanged.
        """
        deadline = time.monotonic() + _MAX_TIMING_S
        first_ns = None
        lines = 0
        while time.monotonic() < deadline:
            event = self._camera.read(scratch, _POLL_S)
            if first_ns is None:
                if isinstance(event, Arrival):
                    first_ns = event.clock_ns
            elif isinstance(event, Gap):
                lines += event.count
            elif isinstance(event, Arrival):
                lines += 1 + event.missing_before
                if lines >= _MIN_TIMING_LINES and event.clock_ns - first_ns >= _MIN_TIMING_S * 1e9:
                    return lines / (event.clock_ns - first_ns) * 1e9
        alarms = self.camera_health.alarms() if self.camera_health else []
        cure = " ".join(alarms) or "Switch the trigger off."
        raise DeviceError(f"{self.info.name}: too few lines came to measure the line rate. {cure}")

    def _check_stage(self) -> None:
        """Now and then, ask the stage whether it moves, and raise DeviceError if it has stopped too early.

        A fault of the stage is raised by `is_moving`. The last lines may still be in the camera when the stage arrives,
        so it may stand still for a moment.
        """
        if clock_ns() - self._checked_ns < _CHECK_PERIOD_NS:
            return
        self._checked_ns = clock_ns()
        if not self._stage.is_moving():
            self._stood_still_ns = self._stood_still_ns or clock_ns()
            if clock_ns() - self._stood_still_ns > _RUN_OUT_S * 1e9:
                raise DeviceError(f"The stage stopped with {self._lines_left} lines to go. Check it, and scan again.")
