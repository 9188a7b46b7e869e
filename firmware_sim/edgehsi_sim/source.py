"""`sim://`: the conveyor seen through the sensor model, with no device or protocol between."""

import time
from bisect import bisect_right
from dataclasses import replace

import numpy as np
from pydantic import Field

from edgehsi.core.limits import MAX_BANDS, MAX_SAMPLES, check_limit
from edgehsi.plugins import Address, Array, Arrival, InputError, SourceInfo, clock_ns, parse_settings, suggest
from edgehsi_sim.conditions import Conditions, Plant
from edgehsi_sim.conveyor import Conveyor, usual_flakes_per_line
from edgehsi_sim.drive import Drive
from edgehsi_sim.sensor import EXPOSURE_US, Counts, Sensor

MAX_ELEMENTS = 1 << 24
"""The limit on samples x bands."""
_BACKLOG_S = 0.25  # like a camera's buffers: lines older than this are gone


class SimSettings(Conditions, Drive):
    """The options of a `sim://` address. They include the plant's conditions, and the ramps of an encoder belt."""

    seed: int = Field(0, ge=0)
    samples: int = Field(640, ge=1, le=MAX_SAMPLES)
    bands: int = Field(224, ge=1, le=MAX_BANDS)
    rate: float | None = Field(None, ge=0.001, le=1e6)
    """Lines a second. With None, lines come as fast as they are read, and none is lost."""
    lines: int | None = Field(None, ge=0)
    """How many lines there are. With None, the belt never ends."""
    exposure_us: float = Field(EXPOSURE_US, gt=0, le=1e7)
    from_line: int = Field(0, ge=0)
    """The line from which the conditions hold."""
    feed: float = Field(1, ge=0, le=10)
    """The factor on the number of flakes."""
    gap: float = Field(2, ge=-100, le=1000)
    """The least room between the flakes' outer circles, in samples. Below 0 they touch."""
    strip: int = Field(0, ge=0)
    """How many samples, from the first, show a white strip."""


class SimSource:
    """A `Source` of simulated lines, with a shutter, an exposure and references of its own.

    The seed chooses the belt. The sensor is the same unit for every seed, so references carry over. With a rate it is
    live, like a camera: it paces its lines, and a reader that falls too far behind loses some.
    """

    def __init__(self, settings: SimSettings) -> None:
        self.conveyor = Conveyor(
            settings.samples,
            settings.bands,
            settings.seed,
            flakes_per_line=settings.feed * usual_flakes_per_line(settings.samples),
            gap=settings.gap,
            strip=min(settings.strip, settings.samples - 1),
        )
        self.sensor = Sensor(settings.bands, settings.samples)
        self._settings = settings
        self._clean_plant = Plant(self.conveyor, self.sensor)
        self._plant = Plant(self.conveyor, self.sensor, settings)
        self.white_tile = False
        """True lays the white tile under the camera."""
        self._shutter_closed = False
        self._next_line = 0
        self._started_ns = 0
        self.info = SourceInfo(
            name="simulated conveyor",
            samples=settings.samples,
            bands=self.conveyor.bands,
            dtype=np.dtype(np.uint16),
            live=settings.rate is not None,
            lines=settings.lines,
            rate_hz=settings.rate,
            saturation=self.sensor.saturation,
            simulated=True,
            max_silence_s=None,  # it cannot fail, however slow its rate
        )
        self.set_exposure(settings.exposure_us)

    def start(self) -> None:
        self._started_ns = clock_ns()

    def read(self, out: Array, timeout_s: float) -> Arrival | None:
        if self._next_line == self.info.lines:
            raise EOFError
        if self.info.rate_hz is None:
            out[...] = self.line(self._next_line)
            self._next_line += 1
            return Arrival(clock_ns())

        # Skip the lines that have waited too long, but never the last one.
        elapsed_s = (clock_ns() - self._started_ns) / 1e9
        number = self._next_line
        if self._due_s(number) < elapsed_s - _BACKLOG_S:
            later = range(number, number + int(elapsed_s * self.info.rate_hz) + 1)
            number += bisect_right(later, elapsed_s - _BACKLOG_S, key=self._due_s)
        if self.info.lines is not None:
            number = min(number, self.info.lines - 1)

        due_s = self._due_s(number)
        if due_s - elapsed_s > timeout_s:
            time.sleep(timeout_s)
            return None

        # Simulating a line takes time, so it is done before the wait.
        out[...] = self.line(number)
        due_ns = self._started_ns + round(due_s * 1e9)
        while (early_ns := due_ns - clock_ns()) > 0:
            time.sleep(early_ns / 1e9)

        missing = number - self._next_line
        self._next_line = number + 1
        return Arrival(due_ns + round(self._settings.stamp_error_s(number) * 1e9), missing)

    def _due_s(self, number: int) -> float:
        assert self.info.rate_hz is not None
        return float(self._settings.seconds_at((number + 1) / self.info.rate_hz))

    def line(self, number: int) -> Counts:
        """Simulate one line's (bands, samples) of counts, with the shutter, tile and exposure as they stand."""
        plant = self._plant if number >= self._settings.from_line else self._clean_plant
        if self._shutter_closed or self.white_tile:
            return plant.expose(np.full(self.sensor.shape, not self._shutter_closed, np.float32), number)
        return plant.line(number)

    def set_shutter(self, closed: bool) -> bool:
        self._shutter_closed = closed
        return True

    def set_exposure(self, exposure_us: float) -> None:
        """Change the exposure, and put references for it in `info`. Raises InputError if it is out of range."""
        checked = parse_settings(SimSettings, {"exposure_us": exposure_us}, "sim://")
        self.sensor.exposure_us = checked.exposure_us
        dark, white = self.sensor.references()
        self.info = replace(self.info, exposure_us=self.sensor.exposure_us, dark=dark, white=white)

    def close(self) -> None:
        """There is nothing to release."""


def open_source(address: Address) -> SimSource:
    """Open `sim://` or `sim://conveyor`. This is the scheme's entry point; a bad address raises InputError."""
    if address.target not in ("", "conveyor"):
        raise InputError(f"{address}: there is no such simulated scene. {suggest(address.target, ['conveyor'])}")
    settings = parse_settings(SimSettings, address.options, address)
    check_limit(address, "detector elements", settings.samples * settings.bands, MAX_ELEMENTS)
    return SimSource(settings)
