"""Making the adapted model: the old one behind a `transfer` step, or its recipe fitted anew."""

from dataclasses import replace

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats
from edgehsi.core.errors import InputError
from edgehsi.model.dataset import Dataset, Origin
from edgehsi.model.fitting import fit
from edgehsi.model.model import Model
from edgehsi.steps.folding import NO_GROUP
from edgehsi.steps.transfer import Transfer

_INVERSE_RIDGE = 1e-3
_NEW_SHARE = 0.25  # the few new spectra are repeated towards this share of the old, or they would count for nothing
_MAX_REPEATS = 5


def without_transfer(model: Model) -> Model:
    """Return the model as it was before any `transfer` was put in front of it."""
    first = model.steps[0]
    if not isinstance(first, Transfer):
        return model
    means = model.training.means.copy()
    means[:, model.good_bands] = first.apply(means[:, model.good_bands])
    recipe = model.recipe.partition("|")[2].strip()
    return replace(model, recipe=recipe, steps=model.own_steps, training=replace(model.training, means=means))


def with_transfer(model: Model, correction: Affine) -> Model:
    """Put a correction before a model that has none.

    Its class means become those that the new instrument would measure, since runs compare the material with them.
    """
    means = model.training.means.copy()
    means[:, model.good_bands] = _before(correction, means[:, model.good_bands])
    step = Transfer.of(correction, model.bands.select(model.good_bands))
    training = replace(model.training, means=means)
    return replace(model, recipe=f"{step.name} | {model.recipe}", steps=[step, *model.steps], training=training)


def _before(correction: Affine, spectra: Floats) -> Floats:
    """Return spectra near these that the correction turns into these."""
    start, block = correction.block(0, correction.outputs)
    matrix = np.zeros((correction.outputs, correction.inputs))
    matrix[:, start : start + block.shape[1]] = block
    normal = matrix.T @ matrix + _INVERSE_RIDGE * np.eye(correction.inputs)
    return np.asarray(spectra + np.linalg.solve(normal, matrix.T @ (spectra - correction.apply(spectra)).T).T)


def refitted(model: Model, new: Dataset, to_new_instrument: Affine) -> Model:
    """Fit a model's recipe to its sample of the old training data, and to new spectra in its classes and bands."""
    sample = model.training.sample
    if sample is None:
        raise InputError("The model holds none of its training spectra.")
    assert sample.groups is not None
    assert new.groups is not None
    count = len(sample.targets)
    spectra = np.zeros((count, model.bands.count))
    spectra[:, model.good_bands] = to_new_instrument.apply(sample.spectra)
    places = np.column_stack([np.full(count, len(new.origins)), np.arange(count), np.zeros(count, np.intp)])
    groups = np.where(sample.groups == NO_GROUP, NO_GROUP, sample.groups + new.groups.max() + 1)
    origins = (*new.origins, Origin(count, 1))
    old = replace(new, spectra=spectra, targets=sample.targets, origins=origins, places=places, groups=groups)

    repeats = min(max(round(_NEW_SHARE * count / len(new.targets)), 1), _MAX_REPEATS)
    fitted = fit(old.joined(new.take(np.tile(np.arange(len(new.targets)), repeats))), model.recipe)
    if fitted.classes != model.classes:
        raise InputError("The refitted model would lose a class.")
    return fitted
