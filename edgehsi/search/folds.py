"""Cross-validation that holds out whole objects. Their pixels are near copies, so parting them rewards overfitting."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Indices, Mask
from edgehsi.core.errors import InputError
from edgehsi.model.dataset import Dataset
from edgehsi.steps.folding import NO_GROUP, class_parts, deal, held_out_units, in_runs

_FOLDS = 4
_MAX_FILE_SHARE = 0.8  # of any class in one file, for holding out whole files

# What lies this near to a held-out pixel of its own class is not trained on in that fold.
_GUARD_PIXELS = 2
_GUARD_ROWS = 1
_MIN_SHARE_AFTER_GUARD = 0.5  # a class that would keep less has no guard

_MIN_BLOCK_SIDE = 4
_MAX_BLOCK_SIDE = 4096
_MIN_BLOCKS = 150


class TooFewLabelsError(InputError):
    """The labels cannot be divided into folds."""


@dataclass(frozen=True, eq=False)
class Folds:
    """A division of a dataset for cross-validation."""

    method: str
    """How it was divided, in words for the user."""
    splits: list[tuple[Mask, Mask]]
    """For each fold, a mask of the pixels to train on, and one of those to validate on."""
    units: Indices
    """The same number for pixels that are right or wrong together, and so count as one in any uncertainty."""


def make_folds(data: Dataset) -> Folds:
    """Divide a dataset by the largest units that it allows: files, objects and painted regions, or stretches of rows.

    Raises TooFewLabelsError unless at least two folds are left with two classes to train on.
    """
    assert data.places is not None
    files = data.places[:, 0]
    groups = data.known_groups
    in_image = np.array([origin.read is not None for origin in data.origins])[files]
    units, is_cut = held_out_units(groups, data.targets, _FOLDS, _along_longer_side(data.places, groups, data.targets))

    if _can_hold_out_files(files, groups, data.targets):
        fold = deal(files, data.targets, _FOLDS)
        guards = np.zeros(len(files), np.intp)
        method = "whole files"
    else:
        fold = deal(in_runs(units, data.targets, _FOLDS), data.targets, _FOLDS)
        guards = np.where(in_image, _GUARD_PIXELS, np.where(is_cut, _GUARD_ROWS, 0))
        method = _describe(in_image, is_cut, groups != NO_GROUP)
    units = np.where(groups == NO_GROUP, units.max() + 1 + np.arange(len(units)), units)
    return _split(data, fold, guards, method, units)


def make_block_folds(data: Dataset) -> Folds:
    """Divide images into square blocks. They cut through regions, so they flatter every recipe, but they are many."""
    assert data.places is not None
    side = _MIN_BLOCK_SIDE
    while len(np.unique(data.places // (1, side + 1, side + 1), axis=0)) >= _MIN_BLOCKS and side < _MAX_BLOCK_SIDE:
        side += 1 + side // 8
    blocks = np.unique(data.places // (1, side, side), axis=0, return_inverse=True)[1].ravel()
    guards = np.full(len(blocks), min(_GUARD_PIXELS, side // 4))
    return _split(data, deal(blocks, data.targets, _FOLDS), guards, f"blocks of {side} x {side} pixels", blocks)


def _split(data: Dataset, fold: Indices, guards: Indices, method: str, units: Indices) -> Folds:
    assert data.places is not None
    splits = []
    for each in np.unique(fold):
        held = fold == each
        training = _beyond_guard(data.places, data.targets, held, guards)
        if len(np.unique(data.targets[training])) > 1:
            splits.append((training, held))
    if len(splits) < 2:
        raise TooFewLabelsError(
            "There are too few labels to compare recipes: at least two classes are needed, each in several places. "
            "Label more, or give `edgehsi train` one recipe, which it then does not validate."
        )
    return Folds(f"{len(splits)} folds of {method}", splits, units)


def _can_hold_out_files(files: Indices, groups: Indices, targets: Indices) -> bool:
    """Tell whether every class is spread over several files, and no object is."""
    parts = class_parts(files, targets)
    shares = np.bincount(parts)[parts] / np.bincount(targets)[targets]
    known = groups != NO_GROUP
    placings = np.unique(np.column_stack([groups[known], files[known]]), axis=0)
    return bool(shares.max() <= _MAX_FILE_SHARE) and len(placings) == len(np.unique(groups[known]))


def _along_longer_side(places: Indices, groups: Indices, targets: Indices) -> Indices:
    """Return a position for each pixel by which to cut its region so that the cuts are short."""
    files, lines, samples = places.T
    parts = class_parts(groups, targets)

    def variance(values: Indices) -> Indices:
        means = np.bincount(parts, values) / np.bincount(parts)
        return np.asarray(np.bincount(parts, np.square(values - means[parts]))[parts])

    along = np.where(variance(samples) > variance(lines), samples, lines)
    return np.asarray(files * (along.max() + 1) + along)


def _describe(in_image: Mask, is_cut: Mask, has_group: Mask) -> str:
    kinds = {
        "whole painted regions": in_image & ~is_cut,
        "whole objects": ~in_image & ~is_cut,
        "pieces of a class's only region": in_image & is_cut,
        "pieces of a class's only object": ~in_image & is_cut & has_group,
        "stretches of neighbouring spectra": ~in_image & ~has_group,
    }
    return " and ".join(kind for kind, pixels in kinds.items() if pixels.any())


def _beyond_guard(places: Indices, targets: Indices, held: Mask, guards: Indices) -> Mask:
    """Mark the pixels that are not held, nor within their `guards` of a held one of the same file and class."""
    from scipy.spatial import KDTree

    apart = _GUARD_PIXELS + 1
    points = np.column_stack([places * (apart, 1, 1), targets * apart])
    is_beyond = KDTree(points[held]).query(points, p=np.inf)[0] > guards
    shares = np.bincount(targets, is_beyond)[targets] / np.bincount(targets)[targets]
    return np.where(shares >= _MIN_SHARE_AFTER_GUARD, is_beyond, ~held)
