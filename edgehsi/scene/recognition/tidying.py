"""Tidying one layer's map. Label 0 stands for whatever the layer does not keep."""

import numpy as np
from scipy import ndimage

from edgehsi.core.arrays import Array, Labels, Mask


def majority(labels: Labels, within: Mask, width: int) -> Labels:
    """Only pixels `within` vote or change. A tie goes to the pixel's own label, and then to the lowest."""
    result = labels.copy()
    most = np.zeros(labels.shape, np.int32)
    for label in np.unique(labels[within]) if width > 1 else ():
        voters = within & (labels == label)
        votes = 2 * _count_around(voters, width) + voters
        wins = within & (votes > most)
        result[wins], most[wins] = label, votes[wins]
    return result


def clump(labels: Labels, within: Mask, width: int) -> Labels:
    """Close the gaps narrower than `width` in each class. Only unlabelled pixels `within` change."""
    result = labels.copy()
    reach = width // 2
    for label in np.unique(labels[labels != 0]) if width > 1 else ():
        padded = np.pad(labels == label, reach)  # so that nothing spreads to the scene's edge
        closed = ndimage.minimum_filter(ndimage.maximum_filter(padded, width, mode="constant"), width, mode="constant")
        result[closed[reach:-reach, reach:-reach] & within & (result == 0)] = label
    return result


def _count_around(members: Mask, width: int) -> Array:
    counts = members.astype(np.int32)
    for axis in (0, 1):
        counts = ndimage.correlate1d(counts, np.ones(width), axis, mode="constant")
    return counts
