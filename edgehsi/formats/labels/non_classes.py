"""Values in a picture of labels that are no classes: the blends at soft edges, and the mark for "ignore"."""

import logging
from collections.abc import Collection
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Array, Indices, Mask
from edgehsi.core.fill_values import FILL_VALUES

log = logging.getLogger(__name__)

_IGNORE_VALUES = (255, 65_535, -1, -100, -128, *FILL_VALUES)
_MAX_INDEX = 32  # larger values are grey levels, unless there are about as many classes
_MIN_BLENDED_SHARE = 0.75  # of a value's pixels
# Shares of the labelled pixels that must be solid. The more levels look blended, the wider the blur may be.
_MIN_SOLID_SHARE = 0.3
_MIN_SOLID_SHARE_IF_MANY = 0.02
_MANY_BLENDS = 4
_MAX_SOLID_COLOURS = 64
_BLEND_TOLERANCE = 6  # in levels of red, green and blue


def without_ignored(path: Path, values: Array, named: Collection[int]) -> Array:
    """Set to 0 the value by which labelling tools mark pixels to ignore, such as 255 among labels of 1, 2 and 3.

    A value that is `named` is a class. So is 255 among grey levels, or as the only one.
    """
    present = np.unique(values)
    marks = [each for each in present.tolist() if each in _IGNORE_VALUES and each not in named]
    others = present[~np.isin(present, [0, *marks])]
    if not len(others) or others.max() > max(_MAX_INDEX, 2 * len(others)):
        marks = [each for each in marks if each < 0]
    for mark in marks:
        is_marked = values == mark
        if _fills_square(is_marked, size=4).any() or 0 not in present:
            remark = ", as is 0. If either is a class, number the classes from 1 without a gap" if 0 in present else ""
            log.warning("%s: %g is the usual mark for pixels to ignore, so it is unlabelled%s.", path, mark, remark)
        else:
            log.info("%s: the outlines of value %g are taken as unlabelled.", path, mark)
        values = np.where(is_marked, 0, values)
    return values


def without_blended_greys(path: Path, values: Array) -> Array:
    """Set to 0 the grey levels that resizing or a soft brush has left between those of the classes."""
    present, labels = np.unique(values, return_inverse=True)
    labels = labels.reshape(values.shape)
    if present.max() <= max(_MAX_INDEX, 1.5 * len(present)) and present.max() != 255:  # class numbers, and not greys
        return values
    thin = _thin(labels, len(present)) & (present != 0)
    if not thin.any():
        return values

    padded = np.pad(values, 1, mode="edge")
    lines, samples = values.shape
    around = [padded[down : down + lines, across : across + samples] for down in range(3) for across in range(3)]
    is_between = np.any([each < values for each in around], axis=0) & np.any([each > values for each in around], axis=0)
    shares = np.bincount(labels.ravel(), is_between.ravel()) / np.bincount(labels.ravel())
    return np.where(
        _dropped(path, labels, present != 0, thin, shares >= _MIN_BLENDED_SHARE, "grey levels")[labels], 0, values
    )


def blended_colours(path: Path, labels: Indices, colours: Array, background: Array) -> Mask:
    """Mark the `colours`, (labels, 3), that only anti-aliasing made. Label 0 is the background, of that colour."""
    is_class = np.arange(len(colours)) > 0
    thin = _thin(labels, len(colours)) & is_class
    solid = np.vstack([background, colours[is_class & ~thin]]).astype(np.float64)
    if not thin.any() or not 1 < len(solid) <= _MAX_SOLID_COLOURS:
        return np.zeros(len(colours), dtype=bool)

    # A blend lies on the line between two solid colours, and in the picture it lies beside another colour.
    is_mixture = np.zeros(len(colours), dtype=bool)
    for index, start in enumerate(solid):
        for end in solid[:index]:
            share = np.clip((colours - start) @ (end - start) / max(np.sum((end - start) ** 2), 1), 0, 1)
            is_mixture |= np.abs(colours - start - share[:, None] * (end - start)).max(axis=1) <= _BLEND_TOLERANCE
    padded = np.pad(labels, 1)
    beside = (padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:])
    touches = np.any([(each != 0) & (each != labels) for each in beside], axis=0)
    shares = np.bincount(labels.ravel(), touches.ravel(), len(colours)) / np.maximum(
        np.bincount(labels.ravel(), minlength=len(colours)), 1
    )
    return _dropped(path, labels, is_class, thin, is_mixture & (shares >= _MIN_BLENDED_SHARE), "colours")


def _dropped(path: Path, labels: Indices, is_class: Mask, thin: Mask, looks_blended: Mask, what: str) -> Mask:
    """Decide which labels are blends, and say so. Once several are, the other thin ones are taken for ringing."""
    pixels = np.bincount(labels.ravel(), minlength=len(thin))
    blends = thin & looks_blended
    solid_share = pixels[is_class & ~thin].sum() / pixels[is_class].sum()
    if blends.sum() >= _MANY_BLENDS and solid_share >= _MIN_SOLID_SHARE_IF_MANY:
        blends = thin
    elif solid_share < _MIN_SOLID_SHARE:
        blends[:] = False
    if blends.any():
        log.warning(
            "%s: %d of its %d %s occur only at the edges of others, so their %d pixels are left unlabelled. "
            "Paint and resize labels without anti-aliasing.",
            path,
            blends.sum(),
            is_class.sum(),
            what,
            pixels[blends].sum(),
        )
    return blends


def _thin(labels: Indices, count: int) -> Mask:
    """Mark the labels that hardly ever fill a square of 2 x 2, as the blends along an edge do not."""
    corner = labels[:-1, :-1]
    fills = (corner == labels[1:, :-1]) & (corner == labels[:-1, 1:]) & (corner == labels[1:, 1:])
    return np.asarray(np.bincount(corner[fills], minlength=count) < np.bincount(labels.ravel(), minlength=count) / 10)


def _fills_square(mask: Mask, size: int) -> Mask:
    for _ in range(size - 1):
        mask = mask[:-1, :-1] & mask[1:, :-1] & mask[:-1, 1:] & mask[1:, 1:]
    return mask
