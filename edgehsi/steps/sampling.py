"""Choosing a bounded number of training pixels."""

import logging

import numpy as np

from edgehsi.core.arrays import Indices
from edgehsi.steps.base import Examples

log = logging.getLogger(__name__)


def fair_quota(counts: Indices, total: int) -> int:
    """The largest number to take of each class that keeps the sum within `total`. Small classes stay whole."""
    ordered = np.sort(counts)
    shares = (total - np.concatenate([[0], np.cumsum(ordered)[:-1]])) // np.arange(len(ordered), 0, -1)
    too_large = np.flatnonzero(ordered > shares)
    return max(int(shares[too_large[0]]), 1) if len(too_large) else int(ordered[-1])


def fair_sample(targets: Indices, total: int) -> Indices:
    """Positions of at most about `total` pixels, in order, and the same on every run."""
    if len(targets) <= total:
        return np.arange(len(targets))
    counts = np.bincount(targets)
    shuffled = np.random.default_rng(0).permutation(len(targets))
    by_class = shuffled[np.argsort(targets[shuffled], kind="stable")]
    rank = np.arange(len(targets)) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.sort(by_class[rank < fair_quota(counts, total)])


def at_most(examples: Examples, total: int, step: str | None = None) -> Examples:
    """For steps whose cost grows with their training pixels. A named step tells the user."""
    chosen = fair_sample(examples.targets, total)
    if step and len(chosen) < len(examples.targets):
        log.info(
            "%s: learning from %d of %d pixels; small classes stay whole.", step, len(chosen), len(examples.targets)
        )
    return examples.take(chosen)
