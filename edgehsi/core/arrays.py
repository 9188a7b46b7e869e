"""Names for array types."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Labels = NDArray[np.uint16]

_ALIGNMENT_BYTES = 64


def finite_rows(values: Array) -> Mask:
    """Return a mask of the rows of a two-dimensional array that hold neither NaN nor infinity."""
    return np.asarray(np.isfinite(values).all(axis=1))


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Allocate an array that starts on a cache line, so that no vector of it straddles two.

    NumPy's large arrays start 16 bytes into a page. On AMD's Zen 3, reading a file into one takes four times as long.
    """
    size_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    padded = np.empty(size_bytes + _ALIGNMENT_BYTES, np.uint8)
    first = -padded.ctypes.data % _ALIGNMENT_BYTES
    return padded[first : first + size_bytes].view(dtype).reshape(shape)
