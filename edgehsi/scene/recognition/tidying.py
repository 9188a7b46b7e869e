"""Tidying one layer's map. Label 0 stands for whatever the layer does not keep."""

import numpy as np
from scipy import ndimage

from edgehsi.core.arrays import Array, Indices, Labels, Mask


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


def majority_at(labels: Labels, within: Mask, width: int, lines: Indices, samples: Indices) -> Labels:
    """Return what `majority` gives at some pixels `within`, at a cost that does not grow with the map."""
    own = labels[lines, samples]
    if width <= 1 or not len(own):
        return own

    offsets = np.arange(width) - width // 2
    around_lines, around_samples = np.broadcast_arrays(
        lines[:, None, None] + offsets[:, None], samples[:, None, None] + offsets
    )
    may_vote = (around_lines >= 0) & (around_lines < len(labels))
    may_vote &= (around_samples >= 0) & (around_samples < labels.shape[1])
    may_vote[may_vote] = within[around_lines[may_vote], around_samples[may_vote]]
    pixel_of_vote = np.nonzero(may_vote)[0]
    present, votes = np.unique(labels[around_lines[may_vote], around_samples[may_vote]], return_inverse=True)

    counts = np.bincount(pixel_of_vote * len(present) + votes, minlength=len(own) * len(present))
    scores = 2 * counts.reshape(len(own), -1) + (present == own[:, None])
    return np.asarray(present[scores.argmax(axis=1)])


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
