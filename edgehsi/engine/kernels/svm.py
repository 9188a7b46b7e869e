"""The kernels of support vector machines."""

import numpy as np

from edgehsi.engine.kernels.common import choose_largest, fetch_ahead, flag_unless_finite, sum_of_squares
from edgehsi.engine.kernels.elementary import exp2, exp2_less_one
from edgehsi.engine.kernels.linear import accumulate
from edgehsi.engine.kernels.memory import load, spread, store
from edgehsi.engine.kernels.simd import full, minimum, where
from edgehsi.engine.kernels.tile import BLOCK, CHOICE, SCORE, Pointer, kernel


@kernel
def radial_basis(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Compute 2 ** -|x - c|**2 for each centre c, with the square expanded so that it is one dot product.

    Layout: first input, inputs, first output, blocks of BLOCK centres, and whether to subtract 1 from the results.
    Weights, for each block: its BLOCK values of -|c|**2, and then its BLOCK values of 2 c for each input.
    """
    first = layout[0]
    count = layout[1]
    output = layout[2]
    squared_length = sum_of_squares(tile, first, count, full(0, 1))
    flag_unless_finite(tile, squared_length)
    for block in range(layout[3]):
        fetch_ahead(context)
        at = block * (count + 1) * BLOCK
        constants = spread(weights, at, BLOCK) - squared_length
        exponents = accumulate(constants, tile, first, count, weights, at + BLOCK)
        if layout[4]:
            store(tile, output + block * BLOCK, exp2_less_one(exponents))
        else:
            store(tile, output + block * BLOCK, exp2(exponents))


@kernel
def vote(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Decide by votes of one class against one, as libsvm counts them. The score is the winner's narrowest margin.

    The inputs are as `primitives.Vote` describes. The outputs are each class's votes.

    Layout: first input, inputs, first output, classes, and whether the margins come in halves.
    Weights: none.
    Scratch, after the output: each class's narrowest margin.
    """
    first = layout[0]
    votes = layout[2]
    classes = layout[3]
    margins = votes + classes
    pair = first
    for each in range(classes):
        store(tile, votes + each, full(0, 1))
        store(tile, margins + each, full(np.inf, 1))

    for one in range(classes):
        won = load(tile, votes + one)
        narrowest = load(tile, margins + one)
        for other in range(one + 1, classes):
            if layout[4]:
                margin = load(tile, first + one * (classes - 1) + other - 1)
                margin += load(tile, first + other * (classes - 1) + one)
            else:
                margin = load(tile, pair)
                pair += 1
            won += where(margin > 0, 1, 0)
            narrowest = minimum(narrowest, margin)
            store(tile, votes + other, load(tile, votes + other) + where(margin > 0, 0, 1))
            store(tile, margins + other, minimum(load(tile, margins + other), -margin))
        store(tile, votes + one, won)
        store(tile, margins + one, narrowest)

    choose_largest(tile, votes, classes)
    choice = load(tile, CHOICE)
    score = full(0, 1)
    for each in range(classes):
        score = where(choice == each, load(tile, margins + each), score)
    flag_unless_finite(tile, score)
    store(tile, SCORE, score)
