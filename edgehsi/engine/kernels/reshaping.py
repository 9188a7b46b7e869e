"""Kernels in which a band's result depends on other bands in a way that differs from pixel to pixel."""

from edgehsi.engine.kernels.common import INVALID, flag
from edgehsi.engine.kernels.memory import load, load_at, store
from edgehsi.engine.kernels.simd import anywhere, fma, full, maximum, minimum, where
from edgehsi.engine.kernels.tile import TILE, TILE_NUMBER, Pointer, kernel


@kernel
def over_hull(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Divide each pixel by its upper convex hull, and flag it as INVALID unless the hull is positive throughout.

    This is Quickhull for all pixels at once: each round gives every edge the point that is farthest above it.

    Layout: first input, inputs, first output, then the bands by rising position.
    Weights: those positions.
    Scratch, after the output, in three sets of one row a point: the position and the value of the nearest corner to the
    left, and `next_corner`. That is -1 where there is no corner. At a corner, it is the point to be added on the edge
    to its right, or 0 for none.
    """
    first = layout[0]
    count = layout[1]
    output = layout[2]
    left_x = output + count
    left_y = output + 2 * count
    next_corner = output + 3 * count
    for point in range(count):
        store(tile, next_corner + point, full(0 if point in (0, count - 1) else -1, 1))

    growing = True
    while growing:
        # Left to right: add the planned corners, and note for each point the corner (x, y) to its left.
        x = full(0, 1)
        y = full(0, 1)
        awaited = full(0, 1)
        for point in range(count):
            planned = load(tile, next_corner + point)
            is_corner = (planned >= 0) | (awaited == point)
            x = where(is_corner, weights[point], x)
            y = where(is_corner, load(tile, first + layout[3 + point]), y)
            awaited = where(planned >= 0, planned, awaited)
            store(tile, left_x + point, x)
            store(tile, left_y + point, y)

        # Right to left, with (x, y) as the corner to the right: draw each edge, and plan its farthest point.
        farthest = full(0, 1)
        height = full(0, 1)
        added = full(0, 1)
        for point in range(count - 1, -1, -1):
            value = load(tile, first + layout[3 + point])
            from_x = load(tile, left_x + point)
            from_y = load(tile, left_y + point)
            is_corner = from_x == weights[point]
            on_edge = fma(y - from_y, (weights[point] - from_x) / (x - from_x), from_y)
            hull = where(is_corner, value, on_edge)
            store(tile, output + layout[3 + point], hull)
            store(tile, next_corner + point, where(is_corner, farthest, -1))
            farthest = where(is_corner, 0, where(value - hull > height, point, farthest))
            height = where(is_corner, 0, maximum(value - hull, height))
            added = maximum(farthest, added)
            x = where(is_corner, from_x, x)
            y = where(is_corner, value, y)
        growing = anywhere(added > 0)

    lowest = load(tile, output)
    for row in range(count):
        lowest = minimum(load(tile, output + row), lowest)
        store(tile, output + row, load(tile, first + row) / load(tile, output + row))
    flag(tile, ~(lowest > 0), INVALID)


@kernel
def shift(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Resample each pixel's bands by a shift that depends on its place along the slit.

    The linear interpolation is written as a sum over the bands within reach, which needs no gather.

    Layout: first input, inputs, first output, reach, then the first and last band of each band's segment.
    Weights: the bands moved for a unit of shift, for each band; then each tile's row of shifts.
    """
    first = layout[0]
    count = layout[1]
    output = layout[2]
    reach = layout[3]
    shifts = load_at(weights, count + context[TILE_NUMBER] * TILE)
    for band in range(count):
        low = max(layout[4 + 2 * band] - band, -reach)
        high = min(layout[5 + 2 * band] - band, reach)
        moved = minimum(maximum(shifts * weights[band], low), high)
        value = full(0, 1)
        for step in range(low, high + 1):
            share = maximum(1 - abs(moved - step), 0)
            value = fma(share, load(tile, first + band + step), value)
        store(tile, output + band, value)
