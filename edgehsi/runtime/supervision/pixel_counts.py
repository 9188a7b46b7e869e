"""The compiled kernel that counts a line's pixels by label and by flag."""

from functools import cache

from numba import types

from edgehsi.core.arrays import Array
from edgehsi.core.jit import compile_short_function
from edgehsi.runtime.supervision.counters import PixelCounter


def _count_pixels(labels: Array, flags: Array, by_label: Array, by_flags: Array) -> None:
    """Add each pixel to the total of its label and, if that is 0, to the total of its flags."""
    unlabelled = by_label[0]
    for label in labels:
        by_label[label] += 1
    if by_label[0] != unlabelled:  # only pixels with label 0 have flags
        for flag in flags:
            by_flags[flag] += 1


@cache
def compiled_count_pixels() -> PixelCounter:
    """Return `_count_pixels` as machine code, for contiguous arrays of a `LineResult`'s types."""
    totals = types.int64[::1]
    signature = types.void(types.uint16[::1], types.uint8[::1], totals, totals)
    kernel: PixelCounter = compile_short_function(_count_pixels, signature)
    return kernel
