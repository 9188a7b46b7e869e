import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.steps.base import Pooling, Smoothing

_WIDEST_WINDOW = 63


def window_sums(values: Array, size: int) -> Array:
    """Over size x size pixels of (lines, samples, ...), with nothing beyond the edges."""
    for axis in (0, 1):
        padding = [(size // 2 + 1, size // 2) if each == axis else (0, 0) for each in range(values.ndim)]
        running = np.moveaxis(np.cumsum(np.pad(values, padding), axis=axis), axis, 0)
        values = np.moveaxis(running[size:] - running[:-size], 0, axis)
    return values


def check_window(step: Pooling | Smoothing, size: int) -> None:
    step.require(
        size % 2 and 3 <= size <= _WIDEST_WINDOW, f"size must be odd, from 3 to {_WIDEST_WINDOW}, but is {size}"
    )
