"""A stretch of raw lines, saved as an ENVI cube with its references beside it, where `train` finds them."""

import mmap
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.line import Line
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.formats.envi.writer import CubeWriter, bad_band_fields
from edgehsi.sinks.base import Report, Sink

_MAX_BYTES = 256 << 20
_CHUNK_BYTES = 256 << 10


def lines_that_fit(wanted: int, bands: int, samples: int, itemsize: int) -> int:
    """Return how many of the `wanted` lines fit in a snapshot's memory limit, but at least one."""
    return max(min(wanted, _MAX_BYTES // (bands * samples * itemsize)), 1)


def _paced_chunks(lines: Array) -> Iterator[Array]:
    """Yield the lines in chunks, and after each one sleep for as long as the caller worked on it.

    Touching much new memory at once can stall the engine.
    """
    step = max(_CHUNK_BYTES // lines[0].nbytes, 1)
    for start in range(0, len(lines), step):
        started_s = time.perf_counter()
        yield lines[start : start + step]
        time.sleep(time.perf_counter() - started_s)


class Snapshot(Sink):
    """A sink that copies the next raw lines into `lines`, which is (lines, bands, samples).

    The first `taken` of them are filled. `done` is set when all are, or when the run ends.
    """

    def __init__(self, source: SourceInfo, wanted: int) -> None:
        bands = source.bands.count
        samples = source.samples
        itemsize = source.dtype.itemsize
        line_count = lines_that_fit(wanted, bands, samples, itemsize)
        # NumPy would ask for huge pages, each of which holds a core while it is cleared.
        memory = mmap.mmap(-1, line_count * bands * samples * itemsize)
        self.lines = np.frombuffer(memory, source.dtype).reshape(-1, bands, samples)
        self.taken = 0
        self.first_line = 0
        self.last_line = 0
        self.done = threading.Event()
        for chunk in _paced_chunks(self.lines):
            chunk.fill(0)  # so that the engine's thread meets no page fault

    def raw(self, line: Line) -> None:
        if self.taken < len(self.lines):
            self.lines[self.taken] = line.data
            self.last_line = line.stamp.number
            if not self.taken:
                self.first_line = self.last_line
            self.taken += 1
            if self.taken == len(self.lines):
                self.done.set()

    def end(self, report: Report, keep: bool) -> None:
        self.done.set()


def save_lines(path: Path, lines: Array, references: References) -> None:
    """Write (lines, bands, samples) as an ENVI cube, with DARKREF_ and WHITEREF_ files beside it.

    The cube comes last, so that it is never there without its references.
    """
    references.save_beside(path)
    extra = bad_band_fields(references.good_bands)
    if references.saturation:
        extra["ceiling"] = f"{references.saturation:.17g}"
    with CubeWriter(path, references.samples, references.bands, lines.dtype, extra=extra) as writer:
        for chunk in _paced_chunks(lines):
            writer.write(chunk)
