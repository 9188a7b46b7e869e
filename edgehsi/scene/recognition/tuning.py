"""Choosing a layer's scale and the width of its majority vote, by cross-validation on the labelled pixels.

In each fold, the layer learns from the other folds alone, and maps the ground around the labels at every scale and
width. Small objects and narrow votes leave noise in the held-out pixels. Large and wide ones lose those pixels to a
neighbour of another class.
"""

import logging
from dataclasses import replace

import numpy as np
from scipy import ndimage

from edgehsi.core.arrays import Floats32, Indices, Mask, finite_rows
from edgehsi.model.dataset import Dataset
from edgehsi.scene.recognition.endmembers import Endmembers
from edgehsi.scene.recognition.layers import Layer
from edgehsi.scene.recognition.matching import Candidates
from edgehsi.scene.recognition.scene_reader import SceneReader
from edgehsi.scene.recognition.tidying import majority_at
from edgehsi.search.folds import TooFewLabelsError, make_folds
from edgehsi.steps.folding import stretches
from edgehsi.steps.sampling import fair_sample

log = logging.getLogger(__name__)

_SCALES = (0.0, 10.0, 14.0, 20.0, 28.0, 40.0, 56.0, 80.0)  # from 10 on, each doubles the limit on a merge's cost
_WIDTHS = (1, 3, 5, 7, 11)

# The usual scale and no vote stand, unless each step away gains this much accuracy. Smaller gains are mostly chance.
_USUAL_SCALE = 28.0
_MIN_GAIN_PER_SCALE = 0.005
_MIN_GAIN_PER_WIDTH = 0.002

# A region that is held out whole tends to be all right or all wrong, at any scale. Its pieces tell more.
_PIECES_PER_REGION = 4

_CELL_SIDE = 16  # the ground that is mapped is the cells with labels, and the cells around those
_MAX_MAPPED_PIXELS = 100_000
_MAX_MAPPED_VALUES = 20_000_000
_MAX_PIXELS_PER_FOLD = 10_000  # to train on, and again to test on


def tune_layer(pixels: SceneReader, usable: Mask, labelled: Dataset, endmembers: Endmembers, layer: Layer) -> Layer:
    """Return a layer that keeps every class by the discriminant angle, with its `scale` and `majority` chosen.

    `labelled` and `endmembers` hold the same pixels of the scene, all of which are valid in its `usable` bands.
    """
    assert labelled.places is not None
    assert labelled.groups is not None
    view = layer.view(pixels.cube.bands.select(usable))
    pieces = labelled.groups * _PIECES_PER_REGION + stretches(labelled.groups, _PIECES_PER_REGION)
    try:
        folds = make_folds(replace(labelled, groups=pieces))
    except TooFewLabelsError:
        log.info("The labels are too few to choose a scale by, so it is %g.", _USUAL_SCALE)
        return layer.model_copy(update={"scale": _USUAL_SCALE, "majority": 1})

    _, lines, samples = labelled.places.T
    ground = _ground_around(lines, samples, labelled.targets, pixels.cube.shape)
    chunks, within = _read_valid(pixels, usable, ground)
    found = np.zeros(within.shape, np.uint16)
    is_right = np.zeros((len(_SCALES), len(_WIDTHS), len(lines)), dtype=bool)
    is_tested = np.zeros(len(lines), dtype=bool)
    for training, held in folds.splits:
        candidates = Candidates.of(endmembers.take(_sample(training, labelled.targets)), [], [layer], view)
        directions = candidates.project(chunks)
        tested = _sample(held & within[lines, samples], labelled.targets)
        is_tested[tested] = True
        for scale, at_scale in zip(_SCALES, is_right, strict=True):
            scaled = layer.model_copy(update={"scale": scale})
            found[within] = candidates.match_directions(directions, within, scaled).labels
            for width, at_width in zip(_WIDTHS, at_scale, strict=True):
                voted = majority_at(found, within, width, lines[tested], samples[tested])
                at_width[tested] = voted == labelled.labels[tested]

    scale, width = _best_setting(is_right[..., is_tested], labelled.targets[is_tested])
    return layer.model_copy(update={"scale": scale, "majority": width})


def _sample(rows: Mask, targets: Indices) -> Indices:
    """List a bounded number of the marked rows, shared fairly among the classes."""
    listed = np.flatnonzero(rows)
    return listed[fair_sample(targets[listed], _MAX_PIXELS_PER_FOLD)]


def _read_valid(pixels: SceneReader, usable: Mask, ground: Mask) -> tuple[list[Floats32], Mask]:
    """Read the valid pixels of a (lines, samples) mask. Returns them as chunks of (pixels, bands), and their mask."""
    chunks = []
    is_valid = []
    for chunk in pixels.spectra(usable, ground):
        is_valid.append(finite_rows(chunk))
        chunks.append(chunk[is_valid[-1]])
    within = np.zeros_like(ground)
    within[ground] = np.concatenate(is_valid)
    return chunks, within


def _best_setting(is_right: Mask, targets: Indices) -> tuple[float, int]:
    """Choose a scale and a width from the held-out pixels that each got right, as (scales, widths, pixels)."""
    if not len(targets):
        return _USUAL_SCALE, 1
    # Half of the weight is shared among the pixels and half among the classes, so that losing a small class counts.
    by_class = 1 / np.bincount(targets)[targets]
    accuracies = (is_right.mean(axis=2) + is_right @ by_class / by_class.sum()) / 2

    # One merge can turn a whole field, so a scale is judged together with its neighbours.
    merits = ndimage.correlate1d(accuracies, [0.25, 0.5, 0.25], axis=0, mode="nearest")
    steps_from_usual = np.abs(np.arange(len(_SCALES)) - _SCALES.index(_USUAL_SCALE))
    merits -= _MIN_GAIN_PER_SCALE * steps_from_usual[:, None]
    merits -= _MIN_GAIN_PER_WIDTH * np.arange(len(_WIDTHS))
    row, column = np.unravel_index(merits.argmax(), merits.shape)
    return _SCALES[row], _WIDTHS[column]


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
