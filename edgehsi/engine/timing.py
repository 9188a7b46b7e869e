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
_FULL_SCALE = 3000.0


@dataclass(frozen=True, eq=False)
class Workload:
    """Raw lines that calibrate to pixels drawn from the given spectra."""

    lines: Array
    calibration: Calibration

    @classmethod
    def of(cls, spectra: Array, samples: int) -> "Workload":
        rng = np.random.default_rng(0)
        values = np.nan_to_num(spectra, posinf=0, neginf=0)
        low = min(values.min(), 0)
        shape = (values.shape[1], samples)
        counts_per_unit = rng.uniform(0.9, 1.1, shape) * _FULL_SCALE / max(float(values.max() - low), 1e-30)
        dark = rng.uniform(90, 110, shape) - low * counts_per_unit
        lines = np.empty((min(max(_ROTATING_BYTES // (2 * dark.size), 2), 64), *shape), np.uint16)
        for line in lines:
            line[...] = np.rint(dark + counts_per_unit * values[rng.integers(len(values), size=samples)].T)
        return cls(lines, Calibration(Bands(shape[0]), samples, dark, dark + counts_per_unit, saturation=np.inf))


def time_lines(model: Model, workload: Workload, seconds: float, threads: int = 1) -> Floats:
    """The milliseconds that each line took, from raw counts to its result."""
    stream: Stream[None] = Stream(model, workload.calibration, threads=threads)
    for _ in range(model.delay_lines + 1):
        stream.push(workload.lines[-1], None)
    durations: list[float] = []
    deadline = time.perf_counter() + seconds
    while len(durations) < 3 or time.perf_counter() < deadline:
        line = workload.lines[len(durations) % len(workload.lines)]
        started = time.perf_counter()
        stream.push(line, None)
        durations.append(time.perf_counter() - started)
    return np.array(durations, dtype=np.float64) * 1000.0
