"""Segmenting an image into objects by multiresolution region merging (Baatz and Schaepe, 2000).

The merging rule
----------------
Every pixel starts as an object. An object of n pixels, with border length l and a bounding box of perimeter b, has the
heterogeneity

    h = (1 - shape) n sum(sd of each band) + shape (compactness l sqrt(n) + (1 - compactness) n l / b)

Its three terms are colour, compactness and smoothness. Merging neighbours A and B costs h(A and B) - h(A) - h(B).

In each round, every object chooses its cheapest merge among those that cost less than scale squared, and two objects
merge if they chose each other. Equal costs go to the smaller result, and then by a hash that favours no direction.
The rounds end when nothing merges.

The graph of neighbours
-----------------------
An object has the number of its first pixel. Neighbouring objects are joined by one edge, and `shared[edge]` counts the
pixel sides that they have in common. Edge e consists of the half-edges 2e and 2e + 1, one at each end, so `half >> 1`
is a half-edge's edge and `half ^ 1` is its twin. `ends[half]` is the object that it belongs to, which makes
`ends[half ^ 1]` the neighbour.

Each object keeps its half-edges in a singly linked list, which starts at `head[object]`, goes on through
`next_half[half]`, and ends with _NONE. Merging then only relinks, and allocates nothing. Here A and B both touch C,
and B merges into A. The numbers are half-edges:

    Before                                   After

    A 0-------1 B    head[A] -> 2 -> 0       A    head[A] -> 2
    2           4    head[B] -> 4 -> 1       2
    |           |    head[C] -> 5 -> 3       |    head[C] -> 5 (dead) -> 3
    +---3 C 5---+                            3
                     shared = [1, 1, 1]      C    shared = [0, 2, 0]

Edge 0 lay between A and B, and dies. Edge 2 would be a second edge from A to C, so it gives its sides to edge 1, and
dies too. A dead edge has `shared` 0. It stays in the neighbour's list until that neighbour merges, so every walk along
a list must skip dead edges.
"""

from functools import cache
from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from edgehsi.core.arrays import Array, Floats32, Mask
from edgehsi.core.jit import compile_function
from edgehsi.core.limits import check_limit

TYPICAL_COST = 100.0
"""After `in_scale_units`, the median difference between neighbouring pixels, summed over the bands."""

_MAX_PIXELS = 1 << 28  # their half-edges are numbered in 32 bits
_MAX_PAIRS = 100_000  # of neighbours, to take that median from
_NONE = -1
_PIXEL_SIDES = 4

# `geometry` is (objects, 6): the pixel count, the border length and the bounding box. _BOTTOM and _RIGHT are exclusive.
_SIZE, _BORDER, _TOP, _BOTTOM, _LEFT, _RIGHT = range(6)
# `moments` is (objects, 2, bands): the mean, and the sum of squared deviations from it.
_MEAN, _SQUARES = range(2)
# `weights` holds the factors of the heterogeneity's three terms.
_COLOUR, _COMPACTNESS, _SMOOTHNESS = range(3)


def in_scale_units(values: Floats32, within: Mask) -> Floats32:
    """Rescale values so that a scale means the same in any unit and with any number of bands.

    `values` is (pixels, bands), for the pixels of the (lines, samples) mask `within`. If no neighbours differ, it is
    returned as it is.
    """
    pairs = _neighbours(within)
    if len(pairs) > _MAX_PAIRS:
        pairs = pairs[np.random.default_rng(0).integers(len(pairs), size=_MAX_PAIRS)]
    differences = np.abs(values[pairs[:, 0]] - values[pairs[:, 1]]).sum(axis=1, dtype=np.float64)
    differences = differences[differences > 0]  # resampling by nearest neighbour repeats pixels
    if not len(differences):
        return values
    return values * np.float32(TYPICAL_COST / np.median(differences))


def segment(values: Array, within: Mask, scale: float, shape: float, compactness: float) -> NDArray[np.int32]:
    """Merge pixels into objects, and return each pixel's object, numbered from 0 in raster order.

    `values` is (pixels, bands), for the pixels of the (lines, samples) mask `within`. Objects join through the sides of
    pixels, not through their corners. The module's docstring defines the three parameters.
    """
    check_limit("The scene", "pixels", len(values), _MAX_PIXELS)
    moments = np.zeros((len(values), 2, values.shape[1]), np.float32)
    moments[:, _MEAN] = values - values[:1]  # near zero, float32 keeps small differences

    lines, samples = np.nonzero(within)
    geometry = np.empty((len(values), 6), np.int32)
    geometry[:, _SIZE] = 1
    geometry[:, _BORDER] = _PIXEL_SIDES
    geometry[:, _TOP] = lines
    geometry[:, _BOTTOM] = lines + 1
    geometry[:, _LEFT] = samples
    geometry[:, _RIGHT] = samples + 1

    weights = (1.0 - shape, float(shape * compactness), float(shape * (1 - compactness)))
    merge_regions = _compiled()
    ends = _neighbours(within).ravel()
    objects: NDArray[np.int32] = merge_regions(moments, geometry, ends, float(scale) ** 2, weights)
    return objects


def _neighbours(within: Mask) -> NDArray[np.int32]:
    """Return the pixels that share a side, as (pairs, 2). Pixels are numbered by their position among those within."""
    number = np.cumsum(within, dtype=np.int32).reshape(within.shape) - 1
    beside = within[:, :-1] & within[:, 1:]
    below = within[:-1] & within[1:]
    firsts = (number[:, :-1][beside], number[:-1][below])
    seconds = (number[:, 1:][beside], number[1:][below])
    return np.stack([np.concatenate(firsts), np.concatenate(seconds)], axis=1)


@cache
def _compiled() -> Any:
    return compile_function(
        _merge_regions, "int32[::1](float32[:, :, ::1], int32[:, ::1], int32[::1], float64, UniTuple(float64, 3))"
    )


def _merge_regions(moments: Any, geometry: Any, ends: Any, max_cost: float, weights: Any) -> Any:
    """Run the rounds of merging, and return each pixel's object. `moments`, `geometry` and `ends` are overwritten.

    A round looks only at the objects that grew in the round before and at their neighbours, since no other object's
    choice can have changed.
    """
    count = len(geometry)
    edge_count = len(ends) // 2
    shared = np.ones(edge_count, np.int32)
    head = np.full(count, _NONE, np.int32)
    next_half = np.empty(len(ends), np.int32)
    for half in range(len(ends)):  # push each half-edge onto the front of its object's list
        next_half[half] = head[ends[half]]
        head[ends[half]] = half

    # A single pixel has no deviation, and its border is its bounding box.
    heterogeneity = np.full(count, _PIXEL_SIDES * weights[_COMPACTNESS] + weights[_SMOOTHNESS])
    spreads = np.empty(moments.shape[2], np.float32)
    costs = np.empty(edge_count)
    for edge in range(edge_count):
        joint = _joint_heterogeneity(moments, geometry, ends[2 * edge], ends[2 * edge + 1], 1, weights, spreads)
        costs[edge] = joint - 2 * heterogeneity[0]

    parent = np.arange(count, dtype=np.int32)  # the object that each was merged into, or itself
    chosen = np.full(count, _NONE, np.int32)  # the edge that each object would merge along
    edge_to = np.full(count, _NONE, np.int32)
    grown = np.empty(count, np.int32)
    queue = np.arange(count, dtype=np.int32)
    is_queued = np.ones(count, np.bool_)
    queue_length = count
    while queue_length:
        # Each queued object chooses a neighbour.
        for one in queue[:queue_length]:
            chosen[one] = _cheapest_edge(one, head, next_half, ends, shared, costs, geometry, max_cost)
            is_queued[one] = False

        # Objects that chose each other merge, under the lower number.
        merges = 0
        for one in queue[:queue_length]:
            edge = chosen[one]
            if edge != _NONE and chosen[ends[2 * edge]] == chosen[ends[2 * edge + 1]]:
                kept = min(ends[2 * edge], ends[2 * edge + 1])
                gone = max(ends[2 * edge], ends[2 * edge + 1])
                heterogeneity[kept] += heterogeneity[gone] + costs[edge]
                _merge_statistics(moments, geometry, kept, gone, shared[edge])
                shared[edge] = 0
                _merge_lists(kept, gone, head, next_half, ends, shared, edge_to)
                chosen[kept] = _NONE
                chosen[gone] = _NONE
                parent[gone] = kept
                grown[merges] = kept
                merges += 1

        # The edges of the grown objects get new costs, so the objects at both ends must choose again.
        queue_length = 0
        for one in grown[:merges]:
            half = head[one]
            while half != _NONE:
                edge = half >> 1
                other = ends[half ^ 1]
                if shared[edge]:
                    joint = _joint_heterogeneity(moments, geometry, one, other, shared[edge], weights, spreads)
                    costs[edge] = joint - (heterogeneity[one] + heterogeneity[other])
                    for each in (one, other):
                        if not is_queued[each]:
                            queue[queue_length] = each
                            is_queued[each] = True
                            queue_length += 1
                half = next_half[half]

    _number_objects(parent)
    return parent


def _number_objects(parent: Any) -> None:
    """Replace each pixel's parent with the number of its final object, counting from 0."""
    objects = 0
    for pixel in range(len(parent)):
        if parent[pixel] == pixel:
            parent[pixel] = objects
            objects += 1
        else:  # a parent comes before its children, and so has its final number already
            parent[pixel] = parent[parent[pixel]]


def _joint_heterogeneity(
    moments: Any, geometry: Any, one: int, other: int, shared_sides: int, weights: Any, spreads: Any
) -> Any:
    """Return the heterogeneity that two objects would have as one. `spreads` is scratch space, a value a band."""
    size = float(geometry[one, _SIZE] + geometry[other, _SIZE])
    # Pooling adds the squared gap between the means, times this, to the sum of squared deviations.
    gap_weight = np.float32(float(geometry[one, _SIZE]) * geometry[other, _SIZE] / size)
    for band in range(len(spreads)):  # apart from the sum, so that it is vectorised
        gap = moments[one, _MEAN, band] - moments[other, _MEAN, band]
        spreads[band] = np.sqrt(moments[one, _SQUARES, band] + moments[other, _SQUARES, band] + gap * gap * gap_weight)
    colour = 0.0
    for band in range(len(spreads)):
        colour += spreads[band]

    border = geometry[one, _BORDER] + geometry[other, _BORDER] - 2 * shared_sides
    height = max(geometry[one, _BOTTOM], geometry[other, _BOTTOM]) - min(geometry[one, _TOP], geometry[other, _TOP])
    width = max(geometry[one, _RIGHT], geometry[other, _RIGHT]) - min(geometry[one, _LEFT], geometry[other, _LEFT])
    smoothness = size * border / (2 * (height + width))
    # A spread is sd sqrt(n), so the colour term takes the same factor sqrt(n) as the compactness term.
    colour_and_compactness = np.sqrt(size) * (weights[_COLOUR] * colour + weights[_COMPACTNESS] * border)
    return colour_and_compactness + weights[_SMOOTHNESS] * smoothness


def _merge_statistics(moments: Any, geometry: Any, kept: int, gone: int, shared_sides: int) -> None:
    """Give `kept` the moments and the geometry of both objects together."""
    share = geometry[gone, _SIZE] / (geometry[kept, _SIZE] + geometry[gone, _SIZE])
    for band in range(moments.shape[2]):
        gap = moments[gone, _MEAN, band] - moments[kept, _MEAN, band]
        moments[kept, _SQUARES, band] += moments[gone, _SQUARES, band] + gap * gap * share * geometry[kept, _SIZE]
        moments[kept, _MEAN, band] += gap * share

    geometry[kept, _SIZE] += geometry[gone, _SIZE]
    geometry[kept, _BORDER] += geometry[gone, _BORDER] - 2 * shared_sides
    for low, high in ((_TOP, _BOTTOM), (_LEFT, _RIGHT)):
        geometry[kept, low] = min(geometry[kept, low], geometry[gone, low])
        geometry[kept, high] = max(geometry[kept, high], geometry[gone, high])


def _merge_lists(kept: int, gone: int, head: Any, next_half: Any, ends: Any, shared: Any, edge_to: Any) -> None:
    """Relink the live half-edges of both objects into one list for `kept`, with one edge to each neighbour.

    `edge_to` is scratch space for the edge that has been found to each neighbour. It is all _NONE before and after.
    """
    new_head = _NONE
    for half in (head[kept], head[gone]):
        while half != _NONE:
            following = next_half[half]  # read before the link is overwritten
            edge = half >> 1
            neighbour = ends[half ^ 1]
            if shared[edge] and edge_to[neighbour] != _NONE:
                # Both objects touch this neighbour. The first edge takes the sides of this one, which dies.
                shared[edge_to[neighbour]] += shared[edge]
                shared[edge] = 0
            elif shared[edge]:
                # The half-edge passes to `kept`, at the front of the new list.
                edge_to[neighbour] = edge
                ends[half] = kept
                next_half[half] = new_head
                new_head = half
            half = following
    head[kept] = new_head

    listed = new_head
    while listed != _NONE:
        edge_to[ends[listed ^ 1]] = _NONE
        listed = next_half[listed]


def _cheapest_edge(
    one: int, head: Any, next_half: Any, ends: Any, shared: Any, costs: Any, geometry: Any, max_cost: float
) -> int:
    """Return the cheapest live edge of an object, or _NONE if none costs less than `max_cost`."""
    best = _NONE
    best_cost = max_cost
    half = head[one]
    while half != _NONE:
        edge = half >> 1
        cost = costs[edge] if shared[edge] else np.inf
        is_tie = cost == best_cost and best != _NONE
        if cost < best_cost or (is_tie and _tie_rank(edge, ends, geometry) < _tie_rank(best, ends, geometry)):
            best = edge
            best_cost = cost
        half = next_half[half]
    return best


def _tie_rank(edge: int, ends: Any, geometry: Any) -> Any:
    """Return the key that orders edges of equal cost. It is the same from both ends, so that the two can agree."""
    low = min(ends[2 * edge], ends[2 * edge + 1])
    high = max(ends[2 * edge], ends[2 * edge + 1])
    merged_size = geometry[low, _SIZE] + geometry[high, _SIZE]
    pair_hash = (low * 40_503 + high) % 1_000_003 * (high + 7919) % 65_521  # the constants only scramble
    return merged_size, pair_hash, low, high


for _helper in (_number_objects, _joint_heterogeneity, _merge_statistics, _merge_lists, _cheapest_edge, _tie_rank):
    register_jitable(error_model="numpy", _nrt=False)(_helper)  # without the runtime, no array's references are counted
