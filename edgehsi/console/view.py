"""What the bus has lately said of one run, in bounded memory."""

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
_FURTHEST_ROWS = 8


class View:
    """One thread calls `hear`. Others read attributes, or copy a deque, which is atomic."""

    def __init__(self) -> None:
        self.renderer: PreviewRenderer | None = None
        self.meta: Report | None = None
        self.status: Report | None = None
        self.end: Report | None = None
        self.frame: Array | None = None
        self.saturated_share: float | None = None
        self.status_s = self.line_s = time.monotonic()
        self.batches: deque[dict[str, Any]] = deque(maxlen=_KEPT_BATCHES)
        self.readings: deque[Reading] = deque(maxlen=_KEPT_READINGS)
        self._waiting: dict[str, deque[Report]] = {
            topic: deque(maxlen=_MAX_WAITING) for topic in ("line", "object", "eject")
        }
        self._spectra: deque[tuple[int, Array]] = deque(maxlen=_KEPT_SPECTRUM_ROWS)
        self._held: list[tuple[int, Array]] = []
        self._grid_steps = (1, 1)
        self._line_step = 1

    def hear(self, topic: str, fields: Report) -> None:
        if topic in self._waiting:
            self._waiting[topic].append(fields)
        elif topic == "meta":
            self.meta = fields
        elif topic == "status":
            self.status, self.status_s = fields, time.monotonic()
        elif topic == "end":
            self.end = fields
        elif topic == "reading":
            stamp = Stamp(fields["line"], fields["t_ns"], 0)
            spectrum = np.frombuffer(fields["spectrum"], "<f4")
            verdict = (fields["label"], fields["name"], fields["score"], Flag(fields["flags"]))
            matches = (fields["matches"], fields["measure"])
            self.readings.append(Reading(stamp, *verdict, *matches, spectrum.astype(float), fields["units"]))
        elif topic == "preview" and self.renderer:
            self._add_preview(fields, self.renderer)

    def hold(self) -> None:
        """Keep the present spectra for a page that has paused."""
        self._held = list(self._spectra)

    def spectrum(self, line: int, sample: int) -> dict[str, Any]:
        """Of the nearest pixel whose spectrum was sent. The reply says which that is."""
        rows = [*self._held, *self._spectra.copy()]
        number, grid = min(rows, key=lambda row: abs(row[0] - line), default=(0, None))
        if grid is None or self.renderer is None or abs(number - line) > _FURTHEST_ROWS * self._line_step:
            raise InputError("No spectrum is kept for that line. Choose a newer one.")
        band_step, sample_step = self._grid_steps
        column = min(round(sample / sample_step), grid.shape[1] - 1)
        sample = column * sample_step
        return {"line": number, "sample": sample, **self.renderer.spectrum(grid[:, column], band_step, sample)}

    def latest_reading(self) -> dict[str, Any] | None:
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
        def array(name: str, *shape: int) -> Array:
            return np.frombuffer(fields[name], fields["dtype"]).reshape(*shape)

        bands, samples = renderer.shape
        self.line_s = time.monotonic()
        if "frame" in fields:
            self.frame = array("frame", bands, samples)
            self.saturated_share = renderer.saturated_share(self.frame)
        if samples == 1:
            return
        self._grid_steps, self._line_step = fields["grid_steps"], fields["line_step"]
        grid = array("grid", -1, math.ceil(bands / self._grid_steps[0]), math.ceil(samples / self._grid_steps[1]))
        self._spectra.extend(zip(fields["grid_lines"], grid, strict=True))
        lines = [each for each in self._waiting["line"] if each["line"] % self._line_step == 0]
        labels = np.frombuffer(b"".join(each["labels"] for each in lines), "<u2").reshape(-1, samples)
        self.batches.append(
            {
                "id": time.perf_counter_ns() // 1000,
                "line_step": self._line_step,
                "sample_step": renderer.sample_step,
                "lines": fields["lines"],
                "rgb": packed(renderer.picture(array("planes", -1, 3, samples), fields["bands"])),
                "label_lines": [each["line"] for each in lines],
                "labels": packed(labels[:, :: renderer.sample_step]),
                "objects": list(self._waiting["object"]),
                "pulses": [
                    (pulse["lane"], (each["t_ns"] + pulse["in_ns"]) / 1e6, pulse["for_ns"] / 1e6)
                    for each in self._waiting["eject"]
                    for pulse in each["pulses"]
                ],
            }
        )
        for waiting in self._waiting.values():
            waiting.clear()
