"""The kernel of the k-nearest-neighbours classifier."""

import numpy as np

from edgehsi.engine.kernels.common import flag_unless_finite
from edgehsi.engine.kernels.memory import load, store
from edgehsi.engine.kernels.simd import anywhere, full, where
from edgehsi.engine.kernels.tile import TILE, Pointer, kernel


@kernel
def neighbour_votes(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Give each class its share among the k smallest inputs, which rank the training pixels by distance.

    Layout: first input, inputs, first output, classes, k.
    Weights: the class of each input.
    Scratch, after the output: k rows for the smallest inputs so far, in order, and k for their classes.
    """
    first = layout[0]
    output = layout[2]
    classes = layout[3]
    k = layout[4]
    smallest = output + classes
    owners = output + classes + k
    for place in range(k):
        store(tile, smallest + place, full(np.inf, 1))
        store(tile, owners + place, full(0, 1))

    # An insertion sort in all lanes at once: from the newcomer's place on, each entry moves down by one.
    worst = full(np.inf, 1)
    for row in range(layout[1]):
        value = load(tile, first + row)
        if anywhere(value < worst):
            owner = full(weights[row], 1)
            newcomer = value
            for place in range(k):
                held = load(tile, smallest + place)
                held_owner = load(tile, owners + place)
                displaced = newcomer < held
                worst = where(displaced, value, held)
                store(tile, smallest + place, worst)
                store(tile, owners + place, where(displaced, owner, held_owner))
                value = where(displaced, held, value)
                owner = where(displaced, held_owner, owner)
    flag_unless_finite(tile, worst)

    for each in range(classes):
        store(tile, output + each, full(0, 1))
    share = np.float32(1 / k)
    for place in range(k):
        for lane in range(TILE):
            voted = int(tile[(owners + place) * TILE + lane])
            tile[(output + voted) * TILE + lane] += share
