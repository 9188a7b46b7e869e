"""Cross-validation that keeps neighbours together. They are nearly copies, so parting them would reward overfitting."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Indices, Mask
from edgehsi.core.errors import InputError
from edgehsi.model.dataset import Dataset
from edgehsi.steps.base import Examples

_FOLDS = 4
_MIN_FILES = 3  # for holding out whole files

# What lies this near to a held-out pixel is not trained on in that fold.
_GUARD_PIXELS = 2
_GUARD_ROWS = 1
_MIN_ROWS_FOR_GUARD = 4 * _FOLDS  # in the median class

_MIN_BLOCK_SIDE = 4
_MAX_BLOCK_SIDE = 4096
_MIN_BLOCKS = 150


@dataclass(frozen=True, eq=False)
class Folds:
    """A division of a dataset for cross-validation."""

    method: str
    """How it was divided, in words for the user."""
    splits: list[tuple[Mask, Mask]]
    """For each fold, a mask of the pixels to train on, and one of those to validate on."""


def make_folds(data: Dataset) -> Folds:
    """Divide a dataset by the largest units that it allows: whole files, blocks of an image, or stretches of rows.

    Raises InputError unless at least two folds are left with two classes to train on.
    """
    assert data.places is not None
    files = data.places[:, 0]
    class_file_pairs = np.unique(np.column_stack([data.targets, files]), axis=0)
    files_per_class = np.bincount(class_file_pairs[:, 0])
    if len(np.unique(files)) >= _MIN_FILES and files_per_class.min() >= 2:
        fold = _spread_groups(files, data.targets)
        guard = 0
        method = "whole files"
    elif any(origin.samples > 1 for origin in data.origins):
        side = _block_side(data)
        blocks = np.unique(data.places // (1, side, side), axis=0, return_inverse=True)[1].ravel()
        fold = _spread_groups(blocks, data.targets)
        guard = min(_GUARD_PIXELS, side // 4)
        method = f"blocks of {side} x {side} pixels, with a guard band of {guard}"
    else:
        examples = Examples(data.spectra, data.targets, len(data.classes))
        fold = examples.folds(_FOLDS)
        guard = _GUARD_ROWS if np.median(examples.counts) >= _MIN_ROWS_FOR_GUARD else 0
        method = "stretches of neighbouring spectra"

    splits = []
    for each in np.unique(fold):
        held = fold == each
        training = ~_near(data.places, held, guard)
        if len(np.unique(data.targets[training])) > 1:
            splits.append((training, held))
    if len(splits) < 2:
        raise InputError(
            "There are too few labels to compare recipes: at least two classes are needed, each in several places. "
            "Label more, or give `edgehsi train` one recipe, which it then does not validate."
        )
    return Folds(f"{len(splits)} folds of {method}", splits)


def _block_side(data: Dataset) -> int:
    """Return about the largest side of a square block for which the labels touch enough blocks to share out."""
    assert data.places is not None
    side = _MIN_BLOCK_SIDE
    while len(np.unique(data.places // (1, side + 1, side + 1), axis=0)) >= _MIN_BLOCKS and side < _MAX_BLOCK_SIDE:
        side += 1 + side // 8
    return side


def _spread_groups(groups: Indices, targets: Indices) -> Indices:
    """Return each pixel's fold. Each group goes whole, largest first, to the fold that has least of its classes."""
    groups = np.unique(groups, return_inverse=True)[1]
    # shares[group, class] is the share of that class's pixels that lie in that group, and `held` sums them by fold.
    shares = np.zeros((groups.max() + 1, targets.max() + 1))
    np.add.at(shares, (groups, targets), 1 / np.bincount(targets)[targets])
    held = np.zeros((_FOLDS, shares.shape[1]))
    fold_of_group = np.zeros(len(shares), dtype=np.intp)
    for group in np.argsort(-shares.max(axis=1), kind="stable"):
        overlap = held @ shares[group]
        fold_of_group[group] = (overlap + 1e-9 * held.sum(axis=1)).argmin()  # a tie goes to the emptiest fold
        held[fold_of_group[group]] += shares[group]
    return fold_of_group[groups]


def _near(places: Indices, held: Mask, guard: int) -> Mask:
    """Mark the held pixels, and those of the same file within `guard` lines and samples of one."""
    from scipy.spatial import KDTree

    points = places * (guard + 1, 1, 1)  # pixels of two files are never near
    distances, _ = KDTree(points[held]).query(points, p=np.inf)
    return np.asarray(distances <= guard)
