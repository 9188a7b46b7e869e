"""Cross-validation that keeps neighbours together. They are nearly copies, so parting them would reward memory."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Indices, Mask
from edgehsi.core.errors import InputError
from edgehsi.model.dataset import Dataset
from edgehsi.steps.base import Examples

_FOLDS = 4
_GUARD_PIXELS = 2
_GUARD_ROWS = 1
_SMALLEST_BLOCK = 4
_BLOCKS = 150


@dataclass(frozen=True, eq=False)
class Folds:
    method: str
    splits: list[tuple[Mask, Mask]]
    """The pixels to train on, and those to validate on."""


def make_folds(data: Dataset) -> Folds:
    assert data.places is not None
    files = data.places[:, 0]
    files_of_class = np.bincount(np.unique(np.column_stack([data.targets, files]), axis=0)[:, 0])
    if len(np.unique(files)) >= 3 and files_of_class.min() >= 2:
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
        guard = _GUARD_ROWS * int(np.median(examples.counts) >= 4 * _FOLDS)
        method = "stretches of neighbouring spectra"
    splits = [(~_near(data.places, fold == each, guard), fold == each) for each in np.unique(fold)]
    splits = [(training, held) for training, held in splits if len(np.unique(data.targets[training])) > 1]
    if len(splits) < 2:
        raise InputError(
            "There are too few labels to compare recipes: at least two classes are needed, each in several places. "
            "Label more, or give `edgehsi train` one recipe, which it then does not validate."
        )
    return Folds(f"{len(splits)} folds of {method}", splits)


def _block_side(data: Dataset) -> int:
    """The largest for which the labels still touch enough blocks to share out."""
    assert data.places is not None
    side = _SMALLEST_BLOCK
    while len(np.unique(data.places // (1, side + 1, side + 1), axis=0)) >= _BLOCKS and side < 4096:
        side += 1 + side // 8
    return side


def _spread_groups(groups: Indices, targets: Indices) -> Indices:
    """Each group, largest first, goes to the fold that has least of its classes."""
    groups = np.unique(groups, return_inverse=True)[1]
    shares = np.zeros((groups.max() + 1, targets.max() + 1))
    np.add.at(shares, (groups, targets), 1 / np.bincount(targets)[targets])
    held = np.zeros((_FOLDS, shares.shape[1]))
    fold_of_group = np.zeros(len(shares), dtype=np.intp)
    for group in np.argsort(-shares.max(axis=1), kind="stable"):
        fold_of_group[group] = (held @ shares[group] + 1e-9 * held.sum(axis=1)).argmin()
        held[fold_of_group[group]] += shares[group]
    return fold_of_group[groups]


def _near(places: Indices, held: Mask, guard: int) -> Mask:
    from scipy.spatial import KDTree

    points = places * (guard + 1, 1, 1)  # pixels of two files are never near
    return np.asarray(KDTree(points[held]).query(points, p=np.inf)[0] <= guard)
