"""Tidying one layer's map. Label 0 stands for whatever the layer does not keep."""

import numpy as np
from scipy import ndimage

from edgehsi.core.arrays import Array, Labels, Mask


def majority(labels: Labels, within: Mask, width: int) -> Labels:
    """Return a copy of a (lines, samples) map in which each pixel has the commonest label of the square around it.

    Only pixels `within` vote or change, and 0 counts like any label. A tie goes to the pixel's own label, and then to
    the lowest. `width` is odd, and 1 changes nothing.
    """
    result = labels.copy()
    if width <= 1:
        return result

    best_score = np.zeros(labels.shape, np.int32)
    for label in np.unique(labels[within]):
        has_label = within & (labels == label)
        votes = _count_around(has_label, width)
        # A vote is worth two points and the pixel's own label one more, which can only break a tie.
        score = 2 * votes + has_label
        takes_lead = within & (score > best_score)
        result[takes_lead] = label
        best_score[takes_lead] = score[takes_lead]
    return result


def clump(labels: Labels, within: Mask, width: int) -> Labels:
    """Return a copy of a (lines, samples) map with each class's gaps narrower than `width` filled.

    This is a morphological closing. Only unlabelled pixels `within` change, and one that several classes would fill
    goes to the lowest label. `width` is odd, and 1 changes nothing.
    """
    result = labels.copy()
    if width <= 1:
        return result

    margin = width // 2
    for label in np.unique(labels[labels != 0]):
        padded = np.pad(labels == label, margin)  # so that nothing spreads to the scene's edge
        dilated = ndimage.maximum_filter(padded, width, mode="constant")
        eroded = ndimage.minimum_filter(dilated, width, mode="constant")
        closed = eroded[margin:-margin, margin:-margin]
        is_free = within & (result == 0)
        result[closed & is_free] = label
    return result


def _count_around(members: Mask, width: int) -> Array:
    """Count the members in the square of `width` around each pixel, including the pixel itself."""
    counts = members.astype(np.int32)
    for axis in (0, 1):
        counts = ndimage.correlate1d(counts, np.ones(width), axis, mode="constant")
    return counts
