"""Kernels of layered recognition."""

from edgehsi.engine.kernels.common import REJECTED, choose_largest, flag, flag_unless_finite
from edgehsi.engine.kernels.elementary import arccos
from edgehsi.engine.kernels.memory import load, store
from edgehsi.engine.kernels.simd import fma, full, sqrt, where
from edgehsi.engine.kernels.tile import CHOICE, SCORE, Pointer, kernel


@kernel
def layered_angles(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Layout: first input, inputs, first output, classes, layers, and the classes in the order of their layers. Then
    for each layer, last first: first dot product, candidates, targets, bands, and each band. Weights: widest angle.

    A layer's candidates are the end of that order. Its dot products come as for `smallest_angle`.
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
        angle = arccos((base + choose_largest(tile, dots, candidates)) * factor) + 0 * (
            squares + factor
        )  # NaN if unsound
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
    """Layout: first input, inputs, first output. Weights: each input's position."""
    first = layout[0]
    count = layout[1]
    output = layout[2]
    best = previous = load(tile, first)
    position = full(weights[0], 1)
    area = full(0, 1)
    for row in range(1, count):
        value = load(tile, first + row)
        back = weights[row] - weights[row - 1]
        place = full(weights[row], 1)
        if row < count - 1:
            following = load(tile, first + row + 1)
            shift = (following - previous) / (2 * ((value - previous) + (value - following)))
            place += shift * where(shift < 0, back, weights[row + 1] - weights[row])
        higher = value > best
        best = where(higher, value, best)
        position = where(higher, place, position)
        area = fma(value + previous, back / 2, area)
        previous = value
    flag_unless_finite(tile, area)
    store(tile, output, position)
    store(tile, output + 1, best)
    store(tile, output + 2, area)
