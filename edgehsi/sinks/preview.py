"""The `preview` and `reading` topics: enough of the raw data to watch a run. docs/bus.md describes them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from edgehsi.core.line import Line
from edgehsi.core.source import SourceInfo
from edgehsi.formats.quicklook import colour_bands
from edgehsi.sinks.base import Report
from edgehsi.sinks.batch import BatchSink
from edgehsi.sinks.bus import Bus
from edgehsi.sinks.readings import Reading

_MAX_ROWS_PER_S = 1000
_BATCH_ROWS = 64
_BATCH_PERIOD_NS = 50_000_000
_FRAME_PERIOD_NS = 250_000_000
_MAX_GRID_BANDS = 56
_MAX_GRID_SAMPLES = 160
_MAX_GRID_ROWS_PER_S = 125


class Preview(BatchSink):
    """The sink that publishes batches of raw data as `preview`, while someone subscribes to that by name.

    Copying whole lines would cost a tenth of a fast camera's line period, so it takes a few parts of each:

        planes      three bands at full width, for a colour image, from up to about 1,000 lines a second
        grid        every few bands of every few samples, from fewer lines
        frame       one whole line, up to four times a second
    """

    def __init__(self, bus: Bus, source: SourceInfo) -> None:
        self._bus = bus
        self._is_wanted = False

        rate_hz = source.rate_hz or _MAX_ROWS_PER_S
        self._line_step = max(math.ceil(round(rate_hz / _MAX_ROWS_PER_S, 1)), 1)
        self._grid_line_step = self._line_step * math.ceil(rate_hz / self._line_step / _MAX_GRID_ROWS_PER_S)
        self._bands = np.array(colour_bands(source.bands))
        self._band_step = math.ceil(source.bands.count / _MAX_GRID_BANDS)
        self._sample_step = math.ceil(source.samples / _MAX_GRID_SAMPLES)

        # The batch that is being gathered, and the numbers of the lines in it.
        grid_shape = (math.ceil(source.bands.count / self._band_step), math.ceil(source.samples / self._sample_step))
        self._planes = np.empty((_BATCH_ROWS, 3, source.samples), source.dtype)
        self._grid = np.empty((_BATCH_ROWS, *grid_shape), source.dtype)
        self._lines: list[int] = []
        self._grid_lines: list[int] = []
        self._batch_due_ns = 0
        self._frame_due_ns = 0

    def status(self, status: Report) -> None:
        self._is_wanted = self._bus.is_wanted("preview")

    def raw_batch(self, lines: Sequence[Line]) -> None:
        if self._is_wanted:
            for line in lines:
                if line.stamp.number % self._line_step == 0:
                    self._add(line)

    def _add(self, line: Line) -> None:
        number = line.stamp.number
        # The arguments are axis, out and mode. In the default mode, NumPy would copy through a buffer.
        line.data.take(self._bands, 0, self._planes[len(self._lines)], "clip")
        self._lines.append(number)
        if number % self._grid_line_step == 0:
            self._grid[len(self._grid_lines)] = line.data[:: self._band_step, :: self._sample_step]
            self._grid_lines.append(number)
        if len(self._lines) == _BATCH_ROWS or line.stamp.clock_ns >= self._batch_due_ns:
            self._send(line)

    def _send(self, last: Line) -> None:
        """Publish the batch, of which `last` is the newest line, and start another."""
        fields: dict[str, Any] = {
            "dtype": self._planes.dtype.str,
            "t_ns": last.stamp.t_ns,
            "line_step": self._line_step,
            "lines": self._lines,
            "bands": self._bands.tolist(),
            "planes": self._planes[: len(self._lines)].data,
            "grid_lines": self._grid_lines,
            "grid_steps": [self._band_step, self._sample_step],
            "grid": self._grid[: len(self._grid_lines)].data if self._grid_lines else b"",
        }
        now_ns = last.stamp.clock_ns
        if now_ns >= self._frame_due_ns:
            fields["frame"] = np.ascontiguousarray(last.data).data
            self._frame_due_ns = now_ns + _FRAME_PERIOD_NS
        self._bus.publish("preview", fields)

        self._lines = []
        self._grid_lines = []
        self._batch_due_ns = now_ns + _BATCH_PERIOD_NS


def publish_reading(bus: Bus, reading: Reading) -> None:
    """Publish a point spectrometer's reading, if someone subscribes to `reading` by name."""
    if bus.is_wanted("reading"):
        fields = {
            "line": reading.stamp.number,
            "t_ns": reading.stamp.t_ns,
            "label": reading.label,
            "name": reading.name,
            "score": reading.score,
            "flags": int(reading.flags),
            "matches": reading.matches,
            "measure": reading.measure,
            "spectrum": reading.spectrum.astype("<f4").tobytes(),
            "units": reading.units,
        }
        bus.publish("reading", fields)
