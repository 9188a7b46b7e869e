"""Kernels that rescale each pixel by its own statistics."""

from edgehsi.engine.kernels.common import fetch_ahead, flag_unless_finite, sum_of_squares
from edgehsi.engine.kernels.memory import load, load_rows, store
from edgehsi.engine.kernels.simd import full, maximum, minimum, sqrt, total
from edgehsi.engine.kernels.tile import GROUP, Pointer, Rows, inline, kernel

NORMS = ("standard", "l2", "max", "range", "l1")
"""The kinds of `primitives.Normalise`, in the order in which a layout numbers them."""
_STANDARD, _L2, _MAX, _RANGE = range(4)


@inline
def _mean(tile: Pointer, first: int, count: int) -> Rows:
    whole = count - count % GROUP
    sums = full(0, GROUP)
    for row in range(first, first + whole, GROUP):
        sums += load_rows(tile, row, GROUP)
    result = total(sums)
    for row in range(first + whole, first + count):
        result += load(tile, row)
    return result / count


@inline
def _rescale(layout: Pointer, tile: Pointer, context: Pointer, shift: Rows, divisor: Rows) -> None:
    """Store (input - shift) / divisor, and flag the pixels whose divisor is zero or not finite."""
    first = layout[0]
    count = layout[1]
    output = layout[2]
    factor = 1 / divisor
    flag_unless_finite(tile, factor + divisor)
    for row in range(count):
        if row % GROUP == 0:
            fetch_ahead(context)
        store(tile, output + row, (load(tile, first + row) - shift) * factor)


@kernel
def normalise(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Divide each pixel by its own norm. "standard" first subtracts the mean, and "range" the minimum.

    Layout: first input, inputs, first output, position in NORMS.
    Weights: none.
    """
    first = layout[0]
    count = layout[1]
    norm = layout[3]
    shift = full(0, 1)
    if norm == _STANDARD:
        shift = _mean(tile, first, count)
        divisor = sqrt(sum_of_squares(tile, first, count, shift) / (count - 1))
    elif norm == _L2:
        divisor = sqrt(sum_of_squares(tile, first, count, shift))
    else:
        low = load(tile, first)
        high = low
        divisor = full(0, 1)  # becomes the l1 norm
        for row in range(first, first + count):
            value = load(tile, row)
            low = minimum(value, low)
            high = maximum(value, high)
            divisor = divisor + abs(value)
        if norm == _MAX:
            divisor = maximum(high, -low)
        elif norm == _RANGE:
            shift = low
            divisor = high - low
    _rescale(layout, tile, context, shift, divisor)


@kernel
def rescale(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Subtract a shift from each pixel and divide it by a divisor, both of which an earlier call has computed.

    Layout: first input, inputs, first output, and the row of the shift, which that of the divisor follows.
    Weights: none.
    """
    _rescale(layout, tile, context, load(tile, layout[3]), load(tile, layout[3] + 1))
