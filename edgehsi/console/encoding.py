"""Arrays as the page takes them."""

import base64
import math

import numpy as np

from edgehsi.core.arrays import Array


def packed(values: Array) -> str:
    return base64.b64encode(np.ascontiguousarray(values).data).decode()


def numbers(values: Array) -> list[float | None]:
    """JSON has no NaN."""
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in values.tolist()]
