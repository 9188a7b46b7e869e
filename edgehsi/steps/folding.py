"""Sharing pixels among the folds of a cross-validation, so that those of one object stay together."""

import numpy as np

from edgehsi.core.arrays import Array, Indices, Mask

NO_GROUP = -1
"""Stands for the group of a spectrum whose object is unknown."""

_MAX_GROUP_SHARE = 0.9  # of its class, or too little would be left to learn that class from
_MIN_UNITS_IN_RUN = 4


def stretches(sets: Indices, count: int, along: Array | None = None) -> Indices:
    """Cut each set of pixels into `count` stretches, in their given order or by `along`, and number those from 0."""
    sizes = np.bincount(sets)
    order = np.argsort(sets, kind="stable") if along is None else np.lexsort((along, sets))
    rank_in_set = np.empty(len(order), dtype=np.intp)
    rank_in_set[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return rank_in_set * count // sizes[sets]


def class_parts(groups: Indices, targets: Indices) -> Indices:
    """Number the pairs of group and class that occur from 0, and return each pixel's."""
    return np.unique((groups - NO_GROUP) * (targets.max() + 1) + targets, return_inverse=True)[1]


def held_out_units(groups: Indices, targets: Indices, count: int, along: Array | None = None) -> tuple[Indices, Mask]:
    """Return the unit that each pixel is held out with, numbered from 0, and a mask of the pixels that were cut.

    A unit is a group. Pixels without one, and a group that is nearly all of its class, are cut into `stretches`.
    """
    parts = class_parts(groups, targets)
    is_cut = (groups == NO_GROUP) | (np.bincount(parts)[parts] > _MAX_GROUP_SHARE * np.bincount(targets)[targets])
    pieces = groups.max() + 1 + parts * count + stretches(parts, count, along)
    return np.unique(np.where(is_cut, pieces, groups), return_inverse=True)[1], is_cut


def deal(units: Indices, targets: Indices, count: int) -> Indices:
    """Return each pixel's fold. Each unit goes whole, largest first, to the fold that has least of its classes."""
    _, first_pixels, sizes = np.unique(class_parts(units, targets), return_index=True, return_counts=True)
    classes = targets[first_pixels]
    shares = sizes / np.bincount(targets)[classes]
    numbers, starts = np.unique(units[first_pixels], return_index=True)
    stops = [*starts[1:], len(shares)]

    held = np.zeros((count, targets.max() + 1))  # the share of each class that is in each fold
    totals = np.zeros(count)
    fold_of_unit = np.zeros(numbers[-1] + 1, dtype=np.intp)
    for at in np.argsort(-np.maximum.reduceat(shares, starts), kind="stable"):
        own = slice(starts[at], stops[at])
        overlap = held[:, classes[own]] @ shares[own]
        fold = (overlap + 1e-9 * totals).argmin()  # a tie goes to the emptiest fold
        held[fold, classes[own]] += shares[own]
        totals[fold] += shares[own].sum()
        fold_of_unit[numbers[at]] = fold
    return fold_of_unit[units]


def in_runs(units: Indices, targets: Indices, count: int) -> Indices:
    """Join a class's many units into `count` runs of neighbours, which were measured under much the same conditions."""
    _, first_pixels, units = np.unique(units, return_index=True, return_inverse=True)
    classes = targets[first_pixels]
    is_mixed = np.bincount(units, targets != classes[units]) > 0
    is_one_of_many = np.bincount(classes)[classes] >= _MIN_UNITS_IN_RUN * count
    runs = len(classes) + classes * count + stretches(classes, count, first_pixels)
    return np.where(is_one_of_many & ~is_mixed, runs, np.arange(len(classes)))[units]
