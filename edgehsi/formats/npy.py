"""NumPy's .npy files. Pickled objects are refused, never loaded."""

from pathlib import Path

import numpy as np

from edgehsi.core.cube import Cube
from edgehsi.core.spectra import Spectra
from edgehsi.formats.arrays import check_array, cube_axes, read_flat_array
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.raw_cube import RawCube, RawLayout
from edgehsi.formats.sniffing import library_errors
from edgehsi.formats.wavelengths import make_bands


def map_npy(path: Path) -> np.memmap:
    """Map a .npy file read-only. Raises `InputError` unless it holds real numbers in up to three dimensions."""
    with library_errors(path, "a NumPy array of numbers"):
        mapped: np.memmap = np.load(path, mmap_mode="r", allow_pickle=False)
    check_array(path, mapped.shape, mapped.dtype)
    return mapped


def read_npy(path: Path, options: ReadOptions) -> Cube | Spectra:
    """Read a .npy file: three dimensions as a cube that is read on demand, and fewer as `read_flat_array` does."""
    mapped = map_npy(path)
    if mapped.ndim < 3:
        return read_flat_array(path, np.array(mapped), None, "", options)

    order = cube_axes(path, mapped.shape, None, options, is_usual=False)
    lines, bands, samples = (mapped.shape[order.index(axis)] for axis in "lbs")
    dtype = np.dtype(np.uint8) if mapped.dtype.kind == "b" else mapped.dtype
    stored_order = order if mapped.flags.c_contiguous else order[::-1]  # Fortran order reverses the axes
    layout = RawLayout(lines, bands, samples, dtype, stored_order, mapped.offset)
    return RawCube(path, layout, make_bands(path, bands, None, "", options))
