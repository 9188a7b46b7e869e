"""Functions of one value at a time. Layout: first input, inputs, first output."""

from edgehsi.engine.kernels.common import fetch_ahead
from edgehsi.engine.kernels.elementary import log2
from edgehsi.engine.kernels.memory import load, store
from edgehsi.engine.kernels.simd import maximum
from edgehsi.engine.kernels.tile import GROUP, Pointer, kernel


@kernel
def absorbance(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Weights: the floor, and the factor for its logarithm to base 2."""
    first = layout[0]
    output = layout[2]
    floor = weights[0]
    factor = weights[1]
    for row in range(layout[1]):
        if row % GROUP == 0:
            fetch_ahead(context)
        store(tile, output + row, log2(maximum(load(tile, first + row), floor)) * factor)


@kernel
def rectify(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    first = layout[0]
    output = layout[2]
    for row in range(layout[1]):
        store(tile, output + row, maximum(0, load(tile, first + row)))


@kernel
def power(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """The layout goes on with the degree."""
    first = layout[0]
    output = layout[2]
    degree = layout[3]
    for row in range(layout[1]):
        result = base = load(tile, first + row)
        for _ in range(degree - 1):
            result *= base
        store(tile, output + row, result)
