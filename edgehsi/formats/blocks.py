"""Serving single lines from files in which a single line is slow to reach."""

import threading
from abc import abstractmethod
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from edgehsi.core.arrays import Array
from edgehsi.core.bands import Bands
from edgehsi.core.cube import Cube
from edgehsi.formats.axes import check_shape

_BLOCK_BYTES = 16 << 20


class BlockCube(Cube):
    """A cube that reads a block of lines at a time, and keeps the latest block in memory.

    A subclass supplies `_read_block`. `granule` is how many lines the file stores as one piece, such as a TIFF strip; a
    block is a whole number of those. Several threads may read, and take turns.
    """

    def __init__(self, path: Path, lines: int, bands: Bands, samples: int, dtype: DTypeLike, granule: int = 1) -> None:
        super().__init__(path, lines, bands, samples, dtype)
        check_shape(path, self.shape, self.dtype.itemsize)
        self._line_bytes = bands.count * samples * self.dtype.itemsize
        self._block_lines = max(1, _BLOCK_BYTES // (self._line_bytes * granule)) * granule
        self._block: Array = np.empty(0)
        self._block_start = 0
        self._lock = threading.Lock()

    @abstractmethod
    def _read_block(self, start: int, stop: int) -> Array:
        """Read lines `start` to `stop - 1` as (lines, bands, samples), with any strides and byte order."""

    def read_into(self, start: int, out: Array) -> None:
        self._check_range(start, out)
        with self._lock:
            done = 0
            while done < len(out):
                line = start + done
                if not 0 <= line - self._block_start < len(self._block):
                    self._block = np.empty(0)  # so that two blocks are never held at once
                    first = line - line % self._block_lines
                    self._block_start = first
                    self._block = self._read_block(first, min(first + self._block_lines, len(self)))
                part = self._block[line - self._block_start :][: len(out) - done]
                out[done : done + len(part)] = part
                done += len(part)

    def _check_range(self, start: int, out: Array) -> None:
        if start < 0 or start + len(out) > self.shape[0]:
            raise IndexError(f"{self.path} has {len(self)} lines, so {len(out)} cannot be read from line {start}")
