"""The console's copy of what one run has lately published on its bus, in bounded memory."""

import math
import time
from collections import deque
from typing import Any

import numpy as np

from edgehsi.console.encoding import numbers, packed
from edgehsi.console.preview_renderer import PreviewRenderer
from edgehsi.core.arrays import Array
from edgehsi.core.errors import InputError
from edgehsi.core.line import Flag, Stamp
from edgehsi.sinks.base import Report
from edgehsi.sinks.readings import Reading

_KEPT_BATCHES = 20
_KEPT_SPECTRUM_ROWS = 1024
_KEPT_READINGS = 256
_MAX_WAITING = 1000
_MAX_SPECTRUM_DISTANCE_ROWS = 8


def _reading_from(fields: Report) -> Reading:
    """Decode a message of the `reading` topic."""
    return Reading(
        stamp=Stamp(fields["line"], fields["t_ns"], 0),
        label=fields["label"],
        name=fields["name"],
        score=fields["score"],
        flags=Flag(fields["flags"]),
        matches=fields["matches"],
        measure=fields["measure"],
        spectrum=np.frombuffer(fields["spectrum"], "<f4").astype(float),
        units=fields["units"],
    )


class View:
    """The latest messages of a run, and its recent lines as batches for the page to draw.

    Messages of the topics `line`, `object` and `eject` wait until a `preview` comes, and join it in one batch. A
    preview also has a grid: spectra on a coarser raster of lines, bands and samples, for `spectrum` to look up.

    One thread calls `add_message`. Others read attributes, or copy a deque, which is atomic.
    """

    def __init__(self) -> None:
        self.renderer: PreviewRenderer | None = None
        """Set by the `Link`. Previews are ignored while it is None."""
        self.meta: Report | None = None
        self.status: Report | None = None
        self.end: Report | None = None
        self.frame: Array | None = None
        """The latest whole raw line, (bands, samples)."""
        self.saturated_share: float | None = None
        self.last_status_s = time.monotonic()
        self.last_line_s = self.last_status_s
        self.batches: deque[dict[str, Any]] = deque(maxlen=_KEPT_BATCHES)
        self.readings: deque[Reading] = deque(maxlen=_KEPT_READINGS)
        self._waiting: dict[str, deque[Report]] = {
            topic: deque(maxlen=_MAX_WAITING) for topic in ("line", "object", "eject")
        }
        self._spectra: deque[tuple[int, Array]] = deque(maxlen=_KEPT_SPECTRUM_ROWS)
        """Line numbers, each with its (bands, samples) of the grid."""
        self._held: list[tuple[int, Array]] = []
        self._grid_steps = (1, 1)  # in bands and in samples
        self._line_step = 1

    def add_message(self, topic: str, fields: Report) -> None:
        """Take in one message from the bus."""
        if topic in self._waiting:
            self._waiting[topic].append(fields)
        elif topic == "meta":
            self.meta = fields
        elif topic == "status":
            self.last_status_s = time.monotonic()
            self.status = fields
        elif topic == "end":
            self.end = fields
        elif topic == "reading":
            self.readings.append(_reading_from(fields))
        elif topic == "preview" and self.renderer:
            self._add_preview(fields, self.renderer)

    def hold(self) -> None:
        """Keep the present spectra for a page that has paused."""
        self._held = list(self._spectra)

    def spectrum(self, line: int, sample: int) -> dict[str, Any]:
        """Return the spectrum of the nearest pixel of the grid, with that pixel's line and sample.

        Raises `InputError` if no line near enough is kept.
        """
        rows = [*self._held, *self._spectra.copy()]
        number, grid = min(rows, key=lambda row: abs(row[0] - line), default=(0, None))
        is_too_far = abs(number - line) > _MAX_SPECTRUM_DISTANCE_ROWS * self._line_step
        if grid is None or self.renderer is None or is_too_far:
            raise InputError("No spectrum is kept for that line. Choose a newer one.")

        band_step, sample_step = self._grid_steps
        column = min(round(sample / sample_step), grid.shape[1] - 1)
        sample = column * sample_step
        return {"line": number, "sample": sample, **self.renderer.spectrum(grid[:, column], band_step, sample)}

    def latest_reading(self) -> dict[str, Any] | None:
        """Return a point spectrometer's latest reading, ready for JSON, or None if there has been none."""
        if not self.readings:
            return None
        reading = self.readings[-1]
        return {
            "line": reading.stamp.number,
            "name": reading.name,
            "reason": reading.reason,
            "measure": reading.measure,
            "matches": [(name, value if math.isfinite(value) else None) for name, value in reading.matches],
            "y": numbers(reading.spectrum),
        }

    def _add_preview(self, fields: Report, renderer: PreviewRenderer) -> None:
        """Keep a preview's frame and grid, and make a batch of its lines and the messages that waited for it."""

        def array(name: str, *shape: int) -> Array:
            return np.frombuffer(fields[name], fields["dtype"]).reshape(*shape)

        bands, samples = renderer.shape
        self.last_line_s = time.monotonic()
        if "frame" in fields:
            self.frame = array("frame", bands, samples)
            self.saturated_share = renderer.saturated_share(self.frame)
        if samples == 1:  # a point spectrometer has readings instead of a picture
            return

        self._grid_steps = fields["grid_steps"]
        self._line_step = fields["line_step"]
        band_step, sample_step = self._grid_steps
        grid = array("grid", -1, math.ceil(bands / band_step), math.ceil(samples / sample_step))
        self._spectra.extend(zip(fields["grid_lines"], grid, strict=True))

        lines = [each for each in self._waiting["line"] if each["line"] % self._line_step == 0]
        labels = np.frombuffer(b"".join(each["labels"] for each in lines), "<u2").reshape(-1, samples)
        planes = array("planes", -1, 3, samples)
        self.batches.append(
            {
                "id": time.perf_counter_ns() // 1000,
                "line_step": self._line_step,
                "sample_step": renderer.sample_step,
                "lines": fields["lines"],
                "rgb": packed(renderer.picture(planes, fields["bands"])),
                "label_lines": [each["line"] for each in lines],
                "labels": packed(labels[:, :: renderer.sample_step]),
                "objects": list(self._waiting["object"]),
                "pulses": self._waiting_pulses(),
            }
        )
        for waiting in self._waiting.values():
            waiting.clear()

    def _waiting_pulses(self) -> list[tuple[int, float, float]]:
        """List each waiting pulse as its lane, its start in ms since the epoch, and its length in ms."""
        pulses = []
        for message in self._waiting["eject"]:
            for pulse in message["pulses"]:
                start_ms = (message["t_ns"] + pulse["in_ns"]) / 1e6
                pulses.append((pulse["lane"], start_ms, pulse["for_ns"] / 1e6))
        return pulses
