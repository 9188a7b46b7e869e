"""Multiresolution region merging (Baatz and Schaepe, 2000).

An object of n pixels, with border length l and a bounding box of perimeter b, has the heterogeneity

    (1 - shape) n sum(sd of each band) + shape (compactness l sqrt(n) + (1 - compactness) n l / b)

A merge costs the growth in it. In each round, all neighbours that are each other's cheapest merge, if the cost is
under scale squared. Equal costs go to the smaller result, and then by a hash that favours no direction.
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
_MAX_PAIRS = 100_000
_SIZE, _BORDER, _TOP, _BOTTOM, _LEFT, _RIGHT = range(6)
_NONE = -1


def in_scale_units(values: Floats32, within: Mask) -> Floats32:
    """Rescale (pixels, bands) so that a scale means the same in any unit and with any number of bands."""
    pairs = _neighbours(within)
    pairs = pairs[np.random.default_rng(0).integers(len(pairs), size=_MAX_PAIRS)] if len(pairs) > _MAX_PAIRS else pairs
    differences = np.abs(values[pairs[:, 0]] - values[pairs[:, 1]]).sum(axis=1, dtype=np.float64)
    differences = differences[differences > 0]  # resampling by nearest neighbour repeats pixels
    return values * np.float32(TYPICAL_COST / np.median(differences)) if len(differences) else values


def segment(values: Array, within: Mask, scale: float, shape: float, compactness: float) -> NDArray[np.int32]:
    """The object of each pixel, numbered from 0 in raster order.

    `values` is (pixels, bands), for the pixels of the (lines, samples) mask `within`. Objects join through sides.
    """
    check_limit("The scene", "pixels", len(values), _MAX_PIXELS)
    moments = np.zeros((len(values), 2, values.shape[1]), np.float32)
    moments[:, 0] = values - values[:1]  # near zero, float32 keeps small differences
    lines, samples = np.nonzero(within)
    forms = np.empty((len(values), 6), np.int32)
    forms[:, _SIZE] = 1
    forms[:, _BORDER] = 4
    forms[:, _TOP], forms[:, _BOTTOM], forms[:, _LEFT], forms[:, _RIGHT] = lines, lines + 1, samples, samples + 1
    weights = (1.0 - shape, float(shape * compactness), float(shape * (1 - compactness)))
    objects: NDArray[np.int32] = _compiled()(moments, forms, _neighbours(within).ravel(), float(scale) ** 2, weights)
    return objects


def _neighbours(within: Mask) -> NDArray[np.int32]:
    """(pairs, 2): pixels that share a side, by their position among those within."""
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


def _merge_regions(moments: Any, forms: Any, ends: Any, limit: float, weights: Any) -> Any:
    """Edge e joins the objects ends[2e] and ends[2e + 1] along shared[e] sides, and is gone once that is 0.

    Each object chains its half-edges from `first` through `following`, and bears the number of its first pixel.
    A round looks only at objects next to a merge of the round before.
    """
    count = len(forms)
    shared = np.ones(len(ends) // 2, np.int32)
    costs = np.empty(len(ends) // 2)
    first = np.full(count, _NONE, np.int32)
    following = np.empty(len(ends), np.int32)
    for half in range(len(ends)):
        following[half], first[ends[half]] = first[ends[half]], half
    held = np.full(count, 4 * weights[1] + weights[2])
    spreads = np.empty(moments.shape[2], np.float32)
    for edge in range(len(costs)):
        costs[edge] = _joint(moments, forms, ends[2 * edge], ends[2 * edge + 1], 1, weights, spreads) - 2 * held[0]
    owner = np.arange(count, dtype=np.int32)
    best = np.full(count, _NONE, np.int32)
    edge_to = np.full(count, _NONE, np.int32)
    grown = np.empty(count, np.int32)
    queue = np.arange(count, dtype=np.int32)
    is_queued = np.ones(count, np.bool_)
    waiting = count
    while waiting:
        for one in queue[:waiting]:
            best[one] = _cheapest(one, first, following, ends, shared, costs, forms, limit)
            is_queued[one] = False
        merges = 0
        for one in queue[:waiting]:
            edge = best[one]
            if edge != _NONE and best[ends[2 * edge]] == best[ends[2 * edge + 1]]:
                kept = min(ends[2 * edge], ends[2 * edge + 1])
                gone = max(ends[2 * edge], ends[2 * edge + 1])
                held[kept] += held[gone] + costs[edge]
                _pool(moments, forms, kept, gone, shared[edge])
                shared[edge] = 0
                _rewire(kept, gone, first, following, ends, shared, edge_to)
                best[kept], best[gone], owner[gone], grown[merges] = _NONE, _NONE, kept, kept
                merges += 1
        waiting = 0
        for one in grown[:merges]:
            half = first[one]
            while half != _NONE:
                edge = half >> 1
                other = ends[half ^ 1]
                if shared[edge]:
                    joint = _joint(moments, forms, one, other, shared[edge], weights, spreads)
                    costs[edge] = joint - (held[one] + held[other])
                    for each in (one, other):
                        if not is_queued[each]:
                            queue[waiting] = each
                            is_queued[each] = True
                            waiting += 1
                half = following[half]
    objects = 0
    for pixel in range(count):  # an owner comes before what it owns, and so has its final number already
        is_first = owner[pixel] == pixel
        owner[pixel] = objects if is_first else owner[owner[pixel]]
        objects += is_first
    return owner


def _joint(moments: Any, forms: Any, one: int, other: int, shared: int, weights: Any, spreads: Any) -> Any:
    """The heterogeneity of two objects together. Moments are means and sums of squared deviations."""
    size = float(forms[one, _SIZE] + forms[other, _SIZE])
    pull = np.float32(float(forms[one, _SIZE]) * forms[other, _SIZE] / size)
    for band in range(len(spreads)):  # apart from the sum, so that it is vectorised
        apart = moments[one, 0, band] - moments[other, 0, band]
        spreads[band] = np.sqrt(moments[one, 1, band] + moments[other, 1, band] + apart * apart * pull)
    colour = 0.0
    for band in range(len(spreads)):
        colour += spreads[band]
    border = forms[one, _BORDER] + forms[other, _BORDER] - 2 * shared
    height = max(forms[one, _BOTTOM], forms[other, _BOTTOM]) - min(forms[one, _TOP], forms[other, _TOP])
    width = max(forms[one, _RIGHT], forms[other, _RIGHT]) - min(forms[one, _LEFT], forms[other, _LEFT])
    smoothness = size * border / (2 * (height + width))
    return np.sqrt(size) * (weights[0] * colour + weights[1] * border) + weights[2] * smoothness


def _pool(moments: Any, forms: Any, kept: int, gone: int, shared: int) -> None:
    share = forms[gone, _SIZE] / (forms[kept, _SIZE] + forms[gone, _SIZE])
    for band in range(moments.shape[2]):
        apart = moments[gone, 0, band] - moments[kept, 0, band]
        moments[kept, 1, band] += moments[gone, 1, band] + apart * apart * share * forms[kept, _SIZE]
        moments[kept, 0, band] += apart * share
    forms[kept, _SIZE] += forms[gone, _SIZE]
    forms[kept, _BORDER] += forms[gone, _BORDER] - 2 * shared
    for low, high in ((_TOP, _BOTTOM), (_LEFT, _RIGHT)):
        forms[kept, low] = min(forms[kept, low], forms[gone, low])
        forms[kept, high] = max(forms[kept, high], forms[gone, high])


def _rewire(kept: int, gone: int, first: Any, following: Any, ends: Any, shared: Any, edge_to: Any) -> None:
    """Chain the edges of both to `kept`, one for each neighbour. `edge_to` is scratch, and is left empty."""
    chain = _NONE
    for half in (first[kept], first[gone]):
        while half != _NONE:
            after = following[half]
            edge = half >> 1
            other = ends[half ^ 1]
            if shared[edge] and edge_to[other] != _NONE:
                shared[edge_to[other]] += shared[edge]
                shared[edge] = 0
            elif shared[edge]:
                edge_to[other], ends[half], following[half], chain = edge, kept, chain, half
            half = after
    first[kept] = chain
    while chain != _NONE:
        edge_to[ends[chain ^ 1]], chain = _NONE, following[chain]


def _cheapest(
    one: int, first: Any, following: Any, ends: Any, shared: Any, costs: Any, forms: Any, limit: float
) -> int:
    best = _NONE
    least = limit
    half = first[one]
    while half != _NONE:
        edge = half >> 1
        cost = costs[edge] if shared[edge] else np.inf
        if cost < least or (cost == least and best != _NONE and _rank(edge, ends, forms) < _rank(best, ends, forms)):
            best = edge
            least = cost
        half = following[half]
    return best


def _rank(edge: int, ends: Any, forms: Any) -> Any:
    low = min(ends[2 * edge], ends[2 * edge + 1])
    high = max(ends[2 * edge], ends[2 * edge + 1])
    return forms[low, _SIZE] + forms[high, _SIZE], (low * 40_503 + high) % 1_000_003 * (high + 7919) % 65_521, low, high


for _helper in (_joint, _pool, _rewire, _cheapest, _rank):
    register_jitable(error_model="numpy", _nrt=False)(_helper)  # without the runtime, no array's references are counted
