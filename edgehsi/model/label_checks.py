"""Whether labels agree with the spectra at all, and mean the same in each file. Both are checked before fitting."""

import logging

import numpy as np

from edgehsi.core.arrays import Floats, Indices, Mask, finite_rows
from edgehsi.model.dataset import Dataset
from edgehsi.steps.sampling import fair_sample

log = logging.getLogger(__name__)

_MAX_PIXELS = 1500
_MAX_CLASSES = 64
_MIN_CLASS_PIXELS = 5
_MAX_COMPONENTS = 30
_MAX_BANDS = 512
_FOLDS = 4
# A share that is this near to chance is no better. Where its standard error is above the last, nothing can be said.
_MIN_GAIN = 0.04
_STANDARD_ERRORS = 2
_MAX_STANDARD_ERROR = 0.08
_MAX_DISTANCE_RATIO = 0.2  # of the distance to another class, to that to its own class in the other files


def check_labels(data: Dataset) -> None:
    """Warn if the labels fit the spectra no better than chance, or if a file seems to number its classes otherwise."""
    if not 2 <= len(data.classes) <= _MAX_CLASSES:
        return
    rows = fair_sample(data.targets, _MAX_PIXELS)
    spectra = data.spectra[rows][:, data.good_bands][:, :: 1 + data.bands.count // _MAX_BANDS].astype(np.float64)
    spectra = spectra[:, np.isfinite(spectra).mean(axis=0) > 0.9]
    is_valid = finite_rows(spectra) & spectra.any(axis=1) & (np.abs(spectra).max(axis=1, initial=0) < 1e15)
    rows = rows[is_valid]
    if not len(rows):
        return
    if not _warn_of_other_numbering(data, rows, spectra[is_valid]):
        _warn_of_chance(spectra[is_valid], data.targets[rows])


def _warn_of_chance(spectra: Floats, targets: Indices) -> None:
    is_common = np.bincount(targets)[targets] >= _MIN_CLASS_PIXELS
    _, targets, counts = np.unique(targets[is_common], return_inverse=True, return_counts=True)
    if len(counts) < 2:
        return
    chance = 1 / len(counts)
    standard_error = np.sqrt(np.sum(chance * (1 - chance) / counts)) / len(counts)
    if standard_error > _MAX_STANDARD_ERROR:
        return

    limit = chance + max(_MIN_GAIN, _STANDARD_ERRORS * standard_error)
    best = 0.0
    for predicted in _validated_predictions(spectra[is_common], targets):
        best = max(best, float(np.mean(np.bincount(targets, predicted == targets) / counts)))
        if best > limit:
            return
    log.warning(
        "The labels fit the spectra no better than chance: a quick validation gets %.0f%% of each class right, and "
        "guessing gets %.0f%%. Check that they belong to these data, and are not shifted, flipped or shuffled.",
        100 * best,
        100 * chance,
    )


def _validated_predictions(spectra: Floats, targets: Indices) -> list[Indices]:
    """Predict each spectrum from the others, by the nearest class mean after whitening and by the nearest neighbour."""
    centred = spectra - spectra.mean(axis=0)
    scaled = centred / np.maximum(centred.std(axis=0), 1e-12 * np.abs(spectra).max())
    _, sizes, axes = np.linalg.svd(scaled, full_matrices=False)
    kept = min(_MAX_COMPONENTS, len(spectra) // _FOLDS, int(np.count_nonzero(sizes > 1e-9 * sizes[0])))
    scores = scaled @ axes[:kept].T
    whitened = scores / sizes[:kept]

    folds = np.empty(len(targets), np.intp)
    folds[np.argsort(targets, kind="stable")] = np.arange(len(targets)) % _FOLDS
    by_mean = np.empty_like(targets)
    by_neighbour = np.empty_like(targets)
    for fold in range(_FOLDS):
        held = folds == fold
        means = np.array([whitened[~held & (targets == each)].mean(axis=0) for each in range(targets.max() + 1)])
        by_mean[held] = _nearest(whitened[held], means)
        by_neighbour[held] = targets[~held][_nearest(scores[held], scores[~held])]
    return [by_mean, by_neighbour]


def _nearest(points: Floats, candidates: Floats) -> Indices:
    return np.asarray((np.square(candidates).sum(axis=1) - 2 * points @ candidates.T).argmin(axis=1))


def _warn_of_other_numbering(data: Dataset, rows: Indices, spectra: Floats) -> bool:
    """Warn of the first class of an image that is far more like another class of the other files than like its own.

    It must be so both in level and in shape, so that other light does not count. Returns whether it warned.
    """
    if data.places is None or len(data.origins) < 2:
        return False
    files = data.places[rows, 0]
    targets = data.targets[rows]

    def means(wanted: Mask) -> dict[int, Floats]:
        counts = np.bincount(targets[wanted])
        return {
            int(each): spectra[wanted & (targets == each)].mean(axis=0)
            for each in np.flatnonzero(counts >= _MIN_CLASS_PIXELS)
        }

    for number, origin in reversed(list(enumerate(data.origins))):
        if origin.read is None:  # the names in a table are no numbering
            continue
        others = means(files != number)
        for target, mean in means(files == number).items():
            if target not in others:
                continue
            own = _distances(mean, others[target])
            alike = [
                each for each, other in others.items() if (_distances(mean, other) < _MAX_DISTANCE_RATIO * own).all()
            ]
            if alike:
                log.warning(
                    "%s: its class %r looks like class %r of the other files, and unlike their %r. "
                    "Check that each label means the same material in all files.",
                    origin.name,
                    data.classes[target].name,
                    data.classes[alike[0]].name,
                    data.classes[target].name,
                )
                return True
    return False


def _distances(one: Floats, other: Floats) -> Floats:
    """Return the distance between two spectra as they are, and between their shapes."""
    shapes = [each / np.maximum(np.linalg.norm(each), 1e-300) for each in (one, other)]
    return np.array([np.linalg.norm(one - other), np.linalg.norm(shapes[0] - shapes[1])])
