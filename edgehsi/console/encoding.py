"""The two forms in which arrays are put into JSON for the page."""

import base64
import math

import numpy as np

from edgehsi.core.arrays import Array


def packed(values: Array) -> str:
    """Encode an array's bytes, in C order, as base64. The page must know the type and shape."""
    return base64.b64encode(np.ascontiguousarray(values).data).decode()


def numbers(values: Array) -> list[float | None]:
    """List a 1-D array to six significant digits. NaN and infinity become None, since JSON has neither."""
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in values.tolist()]
