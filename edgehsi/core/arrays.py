"""Names for array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Labels = NDArray[np.uint16]


def finite_rows(values: Array) -> Mask:
    """Return a mask of the rows of a two-dimensional array that hold neither NaN nor infinity."""
    return np.asarray(np.isfinite(values).all(axis=1))
