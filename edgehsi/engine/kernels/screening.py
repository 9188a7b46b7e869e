"""Kernels that flag pixels and change no feature."""

from edgehsi.engine.kernels.common import REJECTED, flag, sum_of_squares
from edgehsi.engine.kernels.memory import load
from edgehsi.engine.kernels.simd import full, maximum
from edgehsi.engine.kernels.tile import Pointer, kernel


@kernel
def gate(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Flag the pixels whose ratio of two rows is not within limits.

    Layout: the row of the numerator, which that of the denominator follows, and the flag to give.
    Weights: the lowest and the highest ratio.
    """
    ratio = load(tile, layout[0]) / load(tile, layout[0] + 1)
    flag(tile, ~((ratio >= weights[0]) & (ratio <= weights[1])), layout[1])


@kernel
def novelty(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Flag as REJECTED the pixels that are too far from every centre.

    A pixel is split into its coordinates z in a basis and the residual r. Its squared distance from a centre c is
    |z|**2 + |r|**2 - (2 z.c - |c|**2).

    Layout: three pairs of (first row, rows): each centre's 2 z.c - |c|**2, then z, then r.
    Weights: each centre's limit for the squared distance.
    """
    zero = full(0, 1)
    squared_length = sum_of_squares(tile, layout[2], layout[3], zero) + sum_of_squares(tile, layout[4], layout[5], zero)
    allowed = load(tile, layout[0]) + weights[0]
    for centre in range(1, layout[1]):
        allowed = maximum(load(tile, layout[0] + centre) + weights[centre], allowed)
    flag(tile, ~(squared_length <= allowed), REJECTED)
