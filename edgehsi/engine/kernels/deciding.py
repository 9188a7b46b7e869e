"""Kernels that choose a class."""

from edgehsi.engine.kernels.common import REJECTED, choose_largest, flag, flag_unless_finite, sum_of_squares
from edgehsi.engine.kernels.elementary import arccos
from edgehsi.engine.kernels.memory import load, store
from edgehsi.engine.kernels.simd import full, sqrt
from edgehsi.engine.kernels.tile import SCORE, Pointer, kernel


@kernel
def smallest_angle(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Layout: first dot product, classes, first row and rows of a vector as long as the pixel. Weights: widest angle.

    Every dot product but the first comes as its difference from the first, which keeps the digits that tell similar
    classes apart. They are replaced by the cosines.
    """
    dots, classes = layout[0], layout[1]
    length = sqrt(sum_of_squares(tile, layout[2], layout[3], full(0, 1)))
    base, factor = load(tile, dots), 1 / length
    store(tile, dots, full(0, 1))
    angle = arccos((base + choose_largest(tile, dots, classes)) * factor)
    for row in range(dots, dots + classes):
        store(tile, row, (base + load(tile, row)) * factor)
    flag_unless_finite(tile, angle + length + factor)
    flag(tile, angle > weights[0], REJECTED)
    store(tile, SCORE, angle)
