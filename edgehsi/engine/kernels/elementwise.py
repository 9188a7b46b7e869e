"""Kernels that apply a function to one value at a time."""

from edgehsi.engine.kernels.common import fetch_ahead
from edgehsi.engine.kernels.elementary import log2
from edgehsi.engine.kernels.memory import load, store
from edgehsi.engine.kernels.simd import maximum
from edgehsi.engine.kernels.tile import GROUP, Pointer, kernel


@kernel
def absorbance(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Compute -log10(max(x, floor)).

    Layout: first input, inputs, first output.
    Weights: the floor, and the factor that turns a logarithm to base 2 into the result.
    """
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
    """Compute max(x, 0). NaN stays NaN.

    Layout: first input, inputs, first output.
    Weights: none.
    """
    first = layout[0]
    output = layout[2]
    for row in range(layout[1]):
        store(tile, output + row, maximum(0, load(tile, first + row)))


@kernel
def power(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Raise each value to a whole power of at least 1.

    Layout: first input, inputs, first output, degree.
    Weights: none.
    """
    first = layout[0]
    output = layout[2]
    degree = layout[3]
    for row in range(layout[1]):
        base = load(tile, first + row)
        result = base
        for _ in range(degree - 1):
            result *= base
        store(tile, output + row, result)
