"""Kernels of layered recognition."""

from edgehsi.engine.kernels.common import REJECTED, choose_largest, flag, flag_unless_finite
from edgehsi.engine.kernels.elementary import arccos
from edgehsi.engine.kernels.memory import load, store
from edgehsi.engine.kernels.simd import fma, full, sqrt, where
from edgehsi.engine.kernels.tile import CHOICE, SCORE, Pointer, kernel


@kernel
def layered_angles(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Decide by spectral angles in layers: the first layer that one of its own targets wins, or else the last.

    The layers are visited last first, so that an earlier one overwrites a later. The outputs are each class's cosine in
    the deciding layer, or -1 for a class that is no candidate there.

    Layout: first input, inputs, first output, classes, layers, and the classes in the order of their layers. Then for
    each layer, last first: first dot product, candidates, targets, bands, and each band.
    Weights: the largest angle that is accepted, in radians.

    A layer's candidates are the end of that order, and its targets are the first of them. Its dot products come as for
    `argmax.smallest_angle`.
    """
    output = layout[2]
    classes = layout[3]
    at = 5 + classes
    choice = full(0, 1)
    score = full(0, 1)
    for layer in range(layout[4]):
        dots = layout[at]
        candidates = layout[at + 1]
        targets = layout[at + 2]
        bands = layout[at + 3]
        squares = full(0, 1)
        for band in range(at + 4, at + 4 + bands):
            value = load(tile, layout[0] + layout[band])
            squares = fma(value, value, squares)
        at += 4 + bands

        base = load(tile, dots)
        factor = 1 / sqrt(squares)
        store(tile, dots, full(0, 1))
        best_cosine = (base + choose_largest(tile, dots, candidates)) * factor
        angle = arccos(best_cosine) + 0 * (squares + factor)  # NaN if the length is zero or not finite

        winner = load(tile, CHOICE)
        taken = ((winner < targets) & (angle <= weights[0])) | (full(layer, 1) == 0)
        score = where(taken, angle, score)
        for place in range(classes):
            each = layout[5 + place]
            candidate = place - (classes - candidates)
            cosine = (base + load(tile, dots + candidate)) * factor if candidate >= 0 else full(-1, 1)
            store(tile, output + each, where(taken, cosine, load(tile, output + each)))
            choice = where(taken & (winner == candidate), each, choice)

    flag_unless_finite(tile, score)
    flag(tile, score > weights[0], REJECTED)
    store(tile, CHOICE, choice)
    store(tile, SCORE, score)


@kernel
def peak(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Describe a curve by three outputs: the position of its peak, its highest value, and the area under it.

    Layout: first input, inputs, first output.
    Weights: each input's position.
    """
    first = layout[0]
    count = layout[1]
    output = layout[2]
    best = load(tile, first)
    previous = best
    position = full(weights[0], 1)
    area = full(0, 1)
    for row in range(1, count):
        value = load(tile, first + row)
        step_back = weights[row] - weights[row - 1]
        place = full(weights[row], 1)
        if row < count - 1:
            following = load(tile, first + row + 1)
            # The top of the parabola through three inputs, in steps from the middle one.
            shift = (following - previous) / (2 * ((value - previous) + (value - following)))
            place += shift * where(shift < 0, step_back, weights[row + 1] - weights[row])
        higher = value > best
        best = where(higher, value, best)
        position = where(higher, place, position)
        area = fma(value + previous, step_back / 2, area)  # the trapezoidal rule
        previous = value
    flag_unless_finite(tile, area)
    store(tile, output, position)
    store(tile, output + 1, best)
    store(tile, output + 2, area)
