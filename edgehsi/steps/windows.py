"""Square windows of pixels, for the spatial steps `context`, `majority` and `mrf`."""

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.steps.base import Pooling, Smoothing

_MAX_SIZE = 63


def window_sums(values: Array, size: int) -> Array:
    """Sum (lines, samples, ...) over the `size` x `size` pixels around each, with zeros beyond the edges."""
    for axis in (0, 1):
        # A window's sum is the difference of two running sums, so one more zero goes in front.
        padding = [(0, 0)] * values.ndim
        padding[axis] = (size // 2 + 1, size // 2)
        running = np.moveaxis(np.cumsum(np.pad(values, padding), axis=axis), axis, 0)
        values = np.moveaxis(running[size:] - running[:-size], 0, axis)
    return values


def check_window(step: Pooling | Smoothing, size: int) -> None:
    """Raise InputError, in the step's name, unless `size` is odd and within limits."""
    step.require(size % 2 and 3 <= size <= _MAX_SIZE, f"size must be odd, from 3 to {_MAX_SIZE}, but is {size}")
