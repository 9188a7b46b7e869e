"""Choosing the size of a layer's objects by cross-validation on the labelled pixels.

In each fold, the layer learns from the other folds alone, and maps the ground around the labels at every scale. Small
objects leave noise in the held-out pixels, and large ones swallow them into a neighbour of another class.
"""

import logging

import numpy as np
from scipy import ndimage

from edgehsi.core.arrays import Indices, Mask, finite_rows
from edgehsi.model.dataset import Dataset
from edgehsi.scene.recognition.endmembers import Endmembers
from edgehsi.scene.recognition.layers import Layer
from edgehsi.scene.recognition.matching import Candidates
from edgehsi.scene.recognition.scene_reader import SceneReader
from edgehsi.search.folds import TooFewLabelsError, make_folds
from edgehsi.steps.sampling import fair_sample

log = logging.getLogger(__name__)

_SCALES = (0.0, 14.0, 20.0, 28.0, 40.0, 56.0, 80.0, 113.0)  # from 14 on, each doubles the limit on a merge's cost
_USUAL_SCALE = 28.0  # stands unless validation speaks for another
_MIN_GAIN_PER_STEP = 0.005  # in accuracy, for each step away from it. Smaller gains are mostly chance.

_CELL_SIDE = 16  # the ground that is mapped is the cells with labels, and the cells around those
_MAX_MAPPED_PIXELS = 100_000
_MAX_MAPPED_VALUES = 20_000_000
_MAX_TRAINING_PIXELS = 10_000


def choose_scale(pixels: SceneReader, usable: Mask, labelled: Dataset, endmembers: Endmembers, layer: Layer) -> float:
    """Return the scale for a layer that keeps every class by the discriminant angle.

    `labelled` and `endmembers` hold the same pixels of the scene, all of which are valid in its `usable` bands.
    """
    view = layer.view(pixels.cube.bands.select(usable))
    try:
        folds = make_folds(labelled)
    except TooFewLabelsError:
        log.info("The labels are too few to choose a scale by, so it is %g.", _USUAL_SCALE)
        return _USUAL_SCALE

    assert labelled.places is not None
    _, lines, samples = labelled.places.T
    within = _ground_around(lines, samples, labelled.targets, pixels.cube.shape)
    chunks = list(pixels.spectra(usable, within))
    within[within] = np.concatenate([finite_rows(chunk) for chunk in chunks])
    for index, chunk in enumerate(chunks):
        chunks[index] = chunk[finite_rows(chunk)]
    positions = np.searchsorted(np.flatnonzero(within), lines * within.shape[1] + samples)

    is_right = np.zeros((len(_SCALES), len(lines)), dtype=bool)
    is_tested = np.zeros(len(lines), dtype=bool)
    for training, held in folds.splits:
        rows = np.flatnonzero(training)
        rows = rows[fair_sample(labelled.targets[rows], _MAX_TRAINING_PIXELS)]
        candidates = Candidates.of(endmembers.take(rows), [], [layer], view)
        directions = candidates.project(chunks)
        tested = held & within[lines, samples]
        is_tested |= tested
        for index, scale in enumerate(_SCALES):
            matches = candidates.match_directions(directions, within, layer.model_copy(update={"scale": scale}))
            is_right[index, tested] = matches.labels[positions[tested]] == labelled.labels[tested]
    return _best_scale(is_right[:, is_tested], labelled.targets[is_tested])


def _best_scale(is_right: Mask, targets: Indices) -> float:
    """Choose a scale from which held-out pixels each got right, (scales, pixels), and the classes of those pixels."""
    if not len(targets):
        return _USUAL_SCALE
    # Half of the weight is shared among the pixels and half among the classes, so that losing a small class counts.
    by_class = 1 / np.bincount(targets)[targets]
    accuracies = (is_right.mean(axis=1) + is_right @ by_class / by_class.sum()) / 2

    # One merge can turn a whole field, so a scale is judged together with its neighbours.
    smoothed = ndimage.correlate1d(accuracies, [0.25, 0.5, 0.25], mode="nearest")
    steps_from_usual = np.abs(np.arange(len(_SCALES)) - _SCALES.index(_USUAL_SCALE))
    return _SCALES[int(np.argmax(smoothed - _MIN_GAIN_PER_STEP * steps_from_usual))]


def _ground_around(lines: Indices, samples: Indices, targets: Indices, cube_shape: tuple[int, int, int]) -> Mask:
    """Return a (lines, samples) mask of the ground around the labelled pixels, or around as many as memory allows."""
    line_count, bands, sample_count = cube_shape
    max_cells = min(_MAX_MAPPED_PIXELS, _MAX_MAPPED_VALUES // bands) // _CELL_SIDE**2
    labelled_cells = np.unique(np.column_stack([targets, lines // _CELL_SIDE, samples // _CELL_SIDE]), axis=0)

    # The classes take turns, each with its cells in random order, so that every class is tested if few cells fit.
    turns = np.empty(len(labelled_cells), np.intp)
    rng = np.random.default_rng(0)
    for target in np.unique(targets):
        own = labelled_cells[:, 0] == target
        turns[own] = rng.permutation(own.sum())

    cells = np.zeros((line_count // _CELL_SIDE + 1, sample_count // _CELL_SIDE + 1), dtype=bool)
    for _, row, column in labelled_cells[np.argsort(turns, kind="stable")]:
        cells[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2] = True
        if cells.sum() >= max_cells:
            break
    return cells[np.ix_(np.arange(line_count) // _CELL_SIDE, np.arange(sample_count) // _CELL_SIDE)]
