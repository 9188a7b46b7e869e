"""Choosing a bounded number of training pixels."""

import logging

import numpy as np

from edgehsi.core.arrays import Indices
from edgehsi.steps.base import Examples

log = logging.getLogger(__name__)


def fair_quota(counts: Indices, total: int) -> int:
    """Return the largest number to take of each class that keeps the sum within `total`, but at least 1.

    Classes smaller than that stay whole.
    """
    ordered = np.sort(counts)
    # From the smallest class up: an equal share of what is left once all smaller classes are taken whole.
    taken_before = np.cumsum(ordered) - ordered
    classes_left = np.arange(len(ordered), 0, -1)
    shares = (total - taken_before) // classes_left

    too_large = np.flatnonzero(ordered > shares)
    if not len(too_large):
        return int(ordered[-1])
    return max(int(shares[too_large[0]]), 1)


def fair_sample(targets: Indices, total: int) -> Indices:
    """Return the indices of at most about `total` pixels, shared among the classes by `fair_quota`.

    They are in rising order, and the same on every run.
    """
    if len(targets) <= total:
        return np.arange(len(targets))
    counts = np.bincount(targets)
    shuffled = np.random.default_rng(0).permutation(len(targets))
    by_class = shuffled[np.argsort(targets[shuffled], kind="stable")]
    class_starts = np.cumsum(counts) - counts
    rank_in_class = np.arange(len(targets)) - np.repeat(class_starts, counts)
    return np.sort(by_class[rank_in_class < fair_quota(counts, total)])


def subsample(examples: Examples, total: int, step: str | None = None) -> Examples:
    """Return a `fair_sample` of the examples, for a step whose cost grows with its training pixels.

    If `step` gives the step's name and pixels are left out, the user is told.
    """
    chosen = fair_sample(examples.targets, total)
    if step and len(chosen) < len(examples.targets):
        log.info(
            "%s: learning from %d of %d pixels; small classes stay whole.", step, len(chosen), len(examples.targets)
        )
    return examples.take(chosen)
