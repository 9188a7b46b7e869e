"""Matrix products and symmetric filters."""

from edgehsi.engine.kernels.memory import add_multiples, load, load_rows, spread, store
from edgehsi.engine.kernels.simd import fma, full, slide, sqrt, total
from edgehsi.engine.kernels.tile import BLOCK, GROUP, Pointer, Rows, inline, kernel

_NARROW_BLOCK = 2  # a block with no more outputs than this sums only these rows


@inline
def accumulate(sums: Rows, tile: Pointer, first: int, count: int, weights: Pointer, at: int) -> Rows:
    """Add `count` rows from `first` into up to BLOCK sums. Each row has BLOCK weights, from index `at` on."""
    for row in range(count):
        sums = add_multiples(sums, load(tile, first + row), weights, at + row * BLOCK)
    return sums


@kernel
def product(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Multiply by a matrix, in blocks of up to BLOCK outputs that each have their own range of inputs.

    A block may overwrite rows after its last output, up to BLOCK rows in all.

    Layout: blocks, then (first output, first input, inputs, outputs) for each.
    Weights, for each block: BLOCK offsets, then BLOCK factors for each input. See `lowering.linear.block_weights`.
    """
    at = 0
    for block in range(layout[0]):
        output = layout[1 + 4 * block]
        first = layout[2 + 4 * block]
        count = layout[3 + 4 * block]
        if layout[4 + 4 * block] <= _NARROW_BLOCK:
            narrow_offsets = spread(weights, at, _NARROW_BLOCK)
            store(tile, output, accumulate(narrow_offsets, tile, first, count, weights, at + BLOCK))
        else:
            offsets = spread(weights, at, BLOCK)
            store(tile, output, accumulate(offsets, tile, first, count, weights, at + BLOCK))
        at += (count + 1) * BLOCK


@inline
def _filter_group(tile: Pointer, centre: int, reach: int, odd: int, weights: Pointer, at: int) -> Rows:
    """Sum the GROUP outputs that are centred on the rows from `centre` on, with the taps from index `at` on.

    Mirrored taps share a multiplication, and the two windows slide in registers: two loads serve GROUP outputs.
    """
    above = load_rows(tile, centre, GROUP)
    below = above
    if odd:
        above = slide(above, load(tile, centre + GROUP))
        below = slide(load(tile, centre - 1), below)
        sums = above - below
        for tap in range(2, reach + 1):
            above = slide(above, load(tile, centre + GROUP - 1 + tap))
            below = slide(load(tile, centre - tap), below)
            sums = fma(above - below, weights[at + tap], sums)
        return sums
    sums = above * weights[at]
    for tap in range(1, reach + 1):
        above = slide(above, load(tile, centre + GROUP - 1 + tap))
        below = slide(load(tile, centre - tap), below)
        sums = fma(above + below, weights[at + tap], sums)
    return sums


@kernel
def symmetric_filter(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Apply filters whose taps mirror themselves about the centre, with the opposite sign if they are odd.

    A stretch is a range of outputs that share their taps. If the length row is not 0, only the length of the whole
    output is stored, in that row.

    Layout: length row, stretches, then (first output, first centre, groups, reach, odd) for each.
    Weights, for each stretch: the taps from the centre outwards (an odd filter's first beside the centre is taken as
    1), then GROUP gains and GROUP offsets for each group.
    """
    length_row = layout[0]
    at = 0
    squares = full(0, 1)
    for stretch in range(layout[1]):
        entry = 2 + 5 * stretch
        output = layout[entry]
        centre = layout[entry + 1]
        reach = layout[entry + 3]
        odd = layout[entry + 4]
        taps_at = at
        at += reach + 1
        for row in range(0, layout[entry + 2] * GROUP, GROUP):
            sums = _filter_group(tile, centre + row, reach, odd, weights, taps_at)
            values = fma(sums, spread(weights, at, GROUP), spread(weights, at + GROUP, GROUP))
            at += 2 * GROUP
            if length_row:
                squares += total(values * values)
            else:
                store(tile, output + row, values)
    if length_row:
        store(tile, length_row, sqrt(squares))


@kernel
def add_product(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Add a dense matrix product of the inputs to other rows, the addends.

    Layout: first addend, first input, inputs, first output, blocks.
    Weights: as for `product`.
    """
    count = layout[2]
    for block in range(layout[4]):
        at = block * (count + 1) * BLOCK
        sums = load_rows(tile, layout[0] + block * BLOCK, BLOCK) + spread(weights, at, BLOCK)
        store(tile, layout[3] + block * BLOCK, accumulate(sums, tile, layout[1], count, weights, at + BLOCK))
