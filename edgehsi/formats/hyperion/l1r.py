"""Hyperion's L1R product: HDF4, with one array of (lines, bands, samples)."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.errors import InputError, import_extra
from edgehsi.formats.blocks import BlockCube
from edgehsi.formats.hyperion.bands import BAND_COUNT, BANDS
from edgehsi.formats.sniffing import library_errors

_INT16 = 22  # HDF4's code for it
_library_lock = threading.Lock()  # HDF4 is not thread-safe


class L1rCube(BlockCube):
    """The stored counts of an L1R file. Each block opens the file anew, so that nothing stays open."""

    def __init__(self, path: Path) -> None:
        with _opened(path) as file:
            datasets = list(file.datasets().values())
        found = [
            (index, shape)
            for _, shape, kind, index in datasets
            if len(shape) == 3 and shape[1] == BAND_COUNT and kind == _INT16
        ]
        if len(found) != 1:
            raise InputError(
                f"{path}: of HDF4, only Hyperion's L1R can be read, with one int16 array of lines x {BAND_COUNT} x "
                f"samples, but this has {len(found)}. Export the cube as ENVI or GeoTIFF."
            )
        self._index, shape = found[0]
        lines, _, samples = shape
        super().__init__(path, lines, BANDS, samples, np.int16)
        self._read_block(lines - 1, lines)  # a file that is cut short fails now, not in mid-run

    def _read_block(self, start: int, stop: int) -> Array:
        with _opened(self.path) as file:
            array = file.select(self._index)
            try:
                return np.asarray(array.get((start, 0, 0), (stop - start, *self.shape[1:])))
            finally:
                array.endaccess()


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open an HDF4 file for the length of the block, during which no other thread uses the library."""
    hdf = import_extra("pyhdf.SD", "hdf4", f"Reading the HDF4 file {path.name}")
    with _library_lock, library_errors(path, "HDF4"):
        file = hdf.SD(str(path))
        try:
            yield file
        finally:
            file.end()
