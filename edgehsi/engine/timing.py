"""How long a model takes for a line, on this machine."""

import time
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Array, Floats
from edgehsi.core.bands import Bands
from edgehsi.engine.calibration import Calibration
from edgehsi.engine.stream import Stream
from edgehsi.model.model import Model

_ROTATING_BYTES = 28 << 20  # more than the second-level cache, as a camera's lines would be
_MIN_LINES = 2
_MAX_LINES = 64
_FULL_SCALE = 3000.0  # the counts between the lowest and the highest value
_MIN_TIMINGS = 3


@dataclass(frozen=True, eq=False)
class Workload:
    """Raw lines that calibrate to pixels drawn from the given spectra."""

    lines: Array
    """(lines, bands, samples) of uint16, to be used in turn."""
    calibration: Calibration

    @classmethod
    def of(cls, spectra: Array, samples: int) -> "Workload":
        """Make up references, and lines of `samples` pixels, from (pixels, bands) spectra. The seed is fixed."""
        rng = np.random.default_rng(0)
        values = np.nan_to_num(spectra, posinf=0, neginf=0)
        low = min(values.min(), 0)
        shape = (values.shape[1], samples)
        value_range = max(float(values.max() - low), 1e-30)
        counts_per_unit = rng.uniform(0.9, 1.1, shape) * _FULL_SCALE / value_range
        dark = rng.uniform(90, 110, shape) - low * counts_per_unit  # high enough that no count is negative

        line_bytes = 2 * dark.size
        line_count = min(max(_ROTATING_BYTES // line_bytes, _MIN_LINES), _MAX_LINES)
        lines = np.empty((line_count, *shape), np.uint16)
        for line in lines:
            pixels = values[rng.integers(len(values), size=samples)]
            line[...] = np.rint(dark + counts_per_unit * pixels.T)

        white = dark + counts_per_unit
        return cls(lines, Calibration(Bands(shape[0]), samples, dark, white, saturation=np.inf))


def time_lines(model: Model, workload: Workload, seconds: float, threads: int = 1) -> Floats:
    """Classify lines for about `seconds`, and return the milliseconds that each took from raw counts to result."""
    stream: Stream[None] = Stream(model, workload.calibration, threads=threads)
    for _ in range(model.delay_lines + 1):  # warm up, and fill the spatial steps
        stream.push(workload.lines[-1], None)

    durations: list[float] = []
    deadline = time.perf_counter() + seconds
    while len(durations) < _MIN_TIMINGS or time.perf_counter() < deadline:
        line = workload.lines[len(durations) % len(workload.lines)]
        started = time.perf_counter()
        stream.push(line, None)
        durations.append(time.perf_counter() - started)
    return np.array(durations, dtype=np.float64) * 1000.0
