"""Kernels that choose a class, and the one that prepares log densities to choose from."""

import math

from edgehsi.engine.kernels.common import REJECTED, choose_largest, flag, flag_unless_finite, sum_of_squares
from edgehsi.engine.kernels.elementary import arccos, exp2
from edgehsi.engine.kernels.memory import load, store
from edgehsi.engine.kernels.simd import full, maximum, minimum, sqrt
from edgehsi.engine.kernels.tile import SCORE, Pointer, kernel

_LOG2_E = math.log2(math.e)


@kernel
def smallest_angle(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Decide for the class at the smallest angle, which is also the score. A pixel beyond the limit is REJECTED.

    The inputs are the pixel's dot products with each class's unit vector. All but the first come as their difference
    from the first, which keeps the digits that tell similar classes apart. They are replaced by the cosines.

    Layout: first dot product, classes, then the first row and the rows of a vector as long as the pixel.
    Weights: the largest angle that is accepted, in radians.
    """
    dots = layout[0]
    classes = layout[1]
    length = sqrt(sum_of_squares(tile, layout[2], layout[3], full(0, 1)))
    base = load(tile, dots)
    factor = 1 / length
    store(tile, dots, full(0, 1))  # the first one's difference from itself
    angle = arccos((base + choose_largest(tile, dots, classes)) * factor)
    for row in range(dots, dots + classes):
        store(tile, row, (base + load(tile, row)) * factor)
    flag_unless_finite(tile, angle + length + factor)
    flag(tile, angle > weights[0], REJECTED)
    store(tile, SCORE, angle)


@kernel
def smallest_distance(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Decide for the nearest centre, whose distance is the score. A pixel beyond the limit is REJECTED.

    The inputs are 2 x.c - |c|**2 for each centre c. They are replaced by the negated distances.

    Layout: first input, classes, then the first row and the rows of a vector as long as the pixel.
    Weights: the largest distance that is accepted.
    """
    first = layout[0]
    classes = layout[1]
    squared_length = sum_of_squares(tile, layout[2], layout[3], full(0, 1))
    distance = sqrt(maximum(0, squared_length - choose_largest(tile, first, classes)))
    for row in range(first, first + classes):
        store(tile, row, -sqrt(maximum(0, squared_length - load(tile, row))))
    flag_unless_finite(tile, distance)
    flag(tile, distance > weights[0], REJECTED)
    store(tile, SCORE, distance)


@kernel
def beyond_limit(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Decide for the second of two classes where a pixel's scaled length, which is the score, is above 1.

    The two outputs are the class scores: how far the length is below 1, and how far above.

    Layout: first input, inputs, first output, then the first row and the rows of more inputs.
    Weights: the factor for the squared length.
    """
    zero = full(0, 1)
    squared_length = sum_of_squares(tile, layout[0], layout[1], zero) + sum_of_squares(tile, layout[3], layout[4], zero)
    distance = sqrt(squared_length * weights[0])
    store(tile, layout[2], 1 - distance)
    store(tile, layout[2] + 1, distance - 1)
    choose_largest(tile, layout[2], 2)
    flag_unless_finite(tile, distance)
    store(tile, SCORE, distance)


@kernel
def largest(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Decide for the largest input. The score is that input or, from logarithms, its probability.

    Layout: first input, inputs, and whether they are logarithms of probabilities, up to a constant.
    Weights: none.
    """
    first = layout[0]
    classes = layout[1]
    score = choose_largest(tile, first, classes)
    flag_unless_finite(tile, score)
    if layout[2]:
        odds = full(0, 1)
        for row in range(first, first + classes):
            odds += exp2((load(tile, row) - score) * _LOG2_E)
        score = minimum(1 / odds, 1)
    store(tile, SCORE, score)


@kernel
def log_densities(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Give each class its constant less half the sum of squares of its equal share of the inputs.

    Layout: first input, inputs, first output, classes.
    Weights: each class's constant.
    """
    inputs_per_class = layout[1] // layout[3]
    for each in range(layout[3]):
        squares = sum_of_squares(tile, layout[0] + each * inputs_per_class, inputs_per_class, full(0, 1))
        store(tile, layout[2] + each, weights[each] - squares * 0.5)
