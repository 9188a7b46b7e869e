"""A stretch of raw lines, saved as an ENVI cube with its references beside it, where `train` finds them."""

import mmap
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Array, Mask
from edgehsi.core.line import Line
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.formats.envi.writer import CubeWriter, bad_band_fields
from edgehsi.sinks.base import Report, Sink

_MAX_BYTES = 256 << 20
_PIECE_BYTES = 256 << 10


def lines_that_fit(wanted: int, bands: int, samples: int, itemsize: int) -> int:
    return max(min(wanted, _MAX_BYTES // (bands * samples * itemsize)), 1)


def _gently(lines: Array) -> Iterator[Array]:
    """A piece at a time, resting as long as each took. Touching much new memory at once can stall the engine."""
    step = max(_PIECE_BYTES // lines[0].nbytes, 1)
    for start in range(0, len(lines), step):
        started_s = time.perf_counter()
        yield lines[start : start + step]
        time.sleep(time.perf_counter() - started_s)


class Snapshot(Sink):
    """Fills `lines` with the next ones that are processed."""

    def __init__(self, source: SourceInfo, wanted: int) -> None:
        bands = source.bands.count
        samples = source.samples
        itemsize = source.dtype.itemsize
        # NumPy would ask for huge pages, each of which holds a core while it is cleared.
        memory = mmap.mmap(-1, lines_that_fit(wanted, bands, samples, itemsize) * bands * samples * itemsize)
        self.lines = np.frombuffer(memory, source.dtype).reshape(-1, bands, samples)
        self.taken = self.first_line = self.last_line = 0
        self.done = threading.Event()
        for piece in _gently(self.lines):
            piece.fill(0)  # so that the engine's thread meets no page fault

    def raw(self, line: Line) -> None:
        if self.taken < len(self.lines):
            self.lines[self.taken] = line.data
            self.last_line = line.stamp.number
            self.first_line = self.first_line if self.taken else self.last_line
            self.taken += 1
            if self.taken == len(self.lines):
                self.done.set()

    def end(self, report: Report, keep: bool) -> None:
        self.done.set()


def save_lines(path: Path, lines: Array, references: References, good_bands: Mask | None = None) -> None:
    """The cube comes last, so that it is never there without its references."""
    for prefix, reference in (("DARKREF_", references.dark), ("WHITEREF_", references.white)):
        if reference is not None:
            beside = path.with_name(prefix + path.name)
            with CubeWriter(beside, references.samples, references.bands, np.float64) as writer:
                writer.write(reference)
    extra = bad_band_fields(good_bands)
    if references.saturation:
        extra["ceiling"] = f"{references.saturation:.17g}"
    with CubeWriter(path, references.samples, references.bands, lines.dtype, extra=extra) as writer:
        for piece in _gently(lines):
            writer.write(piece)
