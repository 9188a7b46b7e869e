"""Kernels that rescale each pixel by its own statistics."""

from edgehsi.engine.kernels.common import flag_unless_finite, sum_of_squares
from edgehsi.engine.kernels.memory import load, load_rows, store
from edgehsi.engine.kernels.simd import full, sqrt, total
from edgehsi.engine.kernels.tile import GROUP, Pointer, Rows, inline, kernel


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
def _rescale(layout: Pointer, tile: Pointer, shift: Rows, divisor: Rows) -> None:
    first, count, output = layout[0], layout[1], layout[2]
    factor = 1 / divisor
    flag_unless_finite(tile, factor + divisor)
    for row in range(count):
        store(tile, output + row, (load(tile, first + row) - shift) * factor)


@kernel
def standardise(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Layout: first input, inputs, first output."""
    first, count = layout[0], layout[1]
    mean = _mean(tile, first, count)
    _rescale(layout, tile, mean, sqrt(sum_of_squares(tile, first, count, mean) / (count - 1)))
