"""Choosing how to adapt a model, by what the new data can show."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats, Indices, Labels
from edgehsi.core.errors import InputError
from edgehsi.core.line import Flag
from edgehsi.model.dataset import Dataset
from edgehsi.model.familiarity import UNFAMILIAR_SHARE, unfamiliar_share
from edgehsi.model.model import Model
from edgehsi.model.pixel_batch import PixelBatch
from edgehsi.search.adaptation.adapted_models import refitted, with_transfer, without_transfer
from edgehsi.search.adaptation.pairs import corrections
from edgehsi.search.adaptation.shift import ShiftEstimate, estimate_shift, undoing
from edgehsi.search.trials import predict_in_place, quiet_fitting
from edgehsi.steps.discriminant import Discriminant
from edgehsi.steps.folding import deal

UNCHANGED = "nothing"
SHIFT = "a shift of the wavelengths"
RESTORED = "the removal of an earlier correction"

_FOLDS = 5
_MIN_ACCURACY_GAIN = 0.02  # for a method to replace an earlier one
_MAX_ERROR_RATIO = 0.8  # likewise, of the errors of pairs


@dataclass(frozen=True, eq=False)
class Adaptation:
    """An adapted model, and the evidence for it."""

    model: Model
    method: str
    """What was applied, in words."""
    shift: ShiftEstimate | None
    """The estimate, whether or not it was applied."""
    is_shifted: bool
    tried: dict[str, float]
    """With labels, each method's accuracy on spectra that it did not learn from. With pairs, its error on such pairs,
    as a share of that without any change."""


def adapt_without_labels(model: Model, spectra: Floats) -> Adaptation:
    """Undo a shift of the wavelengths if the evidence for it is clear. `spectra` are valid, in the model's bands."""
    original = without_transfer(model)
    shift = _shift(original, spectra)
    if shift is None or not shift.is_clear:
        is_back = original is not model and _is_more_familiar(original, model, spectra)
        return Adaptation(original if is_back else model, RESTORED if is_back else UNCHANGED, shift, False, {})
    return Adaptation(with_transfer(original, _undoing(original, shift.shift)), SHIFT, shift, True, {})


def _is_more_familiar(one: Model, other: Model, spectra: Floats) -> bool:
    shares = [unfamiliar_share(each, spectra) or 0 for each in (one, other)]
    return shares[0] < UNFAMILIAR_SHARE < shares[1]


def adapt_with_labels(model: Model, new: Dataset, unlabelled: Floats) -> Adaptation:
    """Cross-validate a shift, an offset and a refit on labelled spectra, and keep the simplest that does best.

    `new` has the model's classes and bands. `unlabelled` spectra only help to estimate the shift.
    """
    start = adapt_without_labels(model, np.vstack([new.spectra, unlabelled]))
    original = without_transfer(model)
    shift = start.shift.shift if start.shift and start.is_shifted else 0.0
    first = _undoing(original, shift)

    def offset(data: Dataset) -> Model:
        good = original.good_bands
        differences = original.training.means[data.targets][:, good] - first.apply(data.spectra[:, good])
        return with_transfer(original, first.shifted(differences.mean(axis=0)))

    methods: dict[str, Callable[[Dataset], Model]] = {
        start.method: lambda data: start.model,
        UNCHANGED: lambda data: model,
        "an offset for each band": offset,
        "a refit with the new spectra": lambda data: refitted(original, data, _undoing(original, -shift)),
    }
    new = replace(new, groups=new.objects)
    folds = deal(new.known_groups, new.targets, _FOLDS)

    tried = {}
    best = start.method
    for name, method in methods.items():
        try:
            tried[name] = float(
                np.mean(_held_out_labels(method, new, folds, name in (start.method, UNCHANGED)) == new.labels)
            )
        except InputError:  # there is one object only, or the recipe cannot be fitted to these
            continue
        if tried[name] > tried[best] + _MIN_ACCURACY_GAIN:
            best = name
    return Adaptation(methods[best](new), best, start.shift, start.is_shifted and best != UNCHANGED, tried)


def _held_out_labels(method: Callable[[Dataset], Model], new: Dataset, folds: Indices, learns_nothing: bool) -> Labels:
    if learns_nothing:
        return predict_in_place(method(new), new)
    if len(np.unique(folds)) < 2:
        raise InputError("One object cannot be held out.")
    labels = np.zeros(len(folds), np.uint16)
    with quiet_fitting():
        for fold in np.unique(folds):
            labels[folds == fold] = predict_in_place(method(new.take(folds != fold)), new.take(folds == fold))
    return labels


def adapt_with_pairs(model: Model, new: Floats, old: Floats) -> Adaptation:
    """Choose the correction under which the model sees least difference within pairs that it did not learn from."""
    original = without_transfer(model)
    good = original.good_bands
    estimate = _shift(original, new)
    shift = estimate.shift if estimate and estimate.is_clear else None
    methods = corrections(original.bands.select(good), _known(original), shift)

    wanted = _as_seen_by(original, old[:, good])
    unchanged = _as_seen_by(model, new[:, good]) - wanted
    folds = np.arange(len(new)) % (2 * _FOLDS)
    tried = {UNCHANGED: 1.0}
    best = UNCHANGED
    for name, method in methods.items():
        corrected = np.empty_like(new[:, good])
        for fold in np.unique(folds):
            correction = method(new[folds != fold][:, good], old[folds != fold][:, good])
            corrected[folds == fold] = correction.apply(new[folds == fold][:, good])
        error = np.linalg.norm(_as_seen_by(original, corrected) - wanted)
        tried[name] = float(error / np.linalg.norm(unchanged)) if unchanged.any() else 1.0
        if tried[name] < _MAX_ERROR_RATIO * tried[best]:
            best = name
    if best == UNCHANGED:
        return Adaptation(model, best, estimate, False, tried)
    adapted = with_transfer(original, methods[best](new[:, good], old[:, good]))
    return Adaptation(adapted, best, estimate, shift is not None, tried)


def _as_seen_by(model: Model, spectra: Floats) -> Floats:
    """Return what the classifier decides by: its linear class scores, or else its input."""
    values = PixelBatch.bare(spectra).transform(model.steps).values
    return model.classifier.decide(values).evidence if isinstance(model.classifier, Discriminant) else values


def _shift(model: Model, spectra: Floats) -> ShiftEstimate | None:
    """Estimate the shift on the material alone, since a belt has no features to go by."""
    result = model.classify(spectra)
    material = spectra[~np.isin(result.labels, _background_labels(model)) & (result.flags != Flag.MASKED)]
    return estimate_shift(_known(model), material[:, model.good_bands], model.bands.select(model.good_bands))


def _undoing(model: Model, shift: float) -> Affine:
    bands = model.bands.select(model.good_bands)
    return undoing(shift, bands, _known(model)) if shift else Affine.identity(bands.count)


def _known(model: Model) -> Floats:
    """Return the material's training spectra in the good bands, or the class means of a model that holds none."""
    is_material = ~np.isin([each.label for each in model.classes], _background_labels(model))
    sample = model.training.sample
    if sample is None:
        return np.asarray(model.training.means[is_material][:, model.good_bands])
    return np.asarray(sample.spectra[is_material[sample.targets]])


def _background_labels(model: Model) -> list[int]:
    if model.classifier.fixed_classes:  # its background is the good product
        return []
    return [each.label for each in model.classes if each.is_background or each is model.dark_class]
