"""What `edgehsi adapt` does with the data that it has read."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from edgehsi.api.new_data import UNKNOWN, BandConversion, class_positions
from edgehsi.core.arrays import Floats, Indices
from edgehsi.core.class_matching import ClassKey
from edgehsi.core.errors import InputError
from edgehsi.formats.text import listing
from edgehsi.model.dataset import Dataset, Origin
from edgehsi.model.familiarity import UNFAMILIAR_SHARE, unfamiliar_share
from edgehsi.model.model import Model
from edgehsi.search.adaptation.choice import Adaptation, adapt_with_labels, adapt_with_pairs, adapt_without_labels
from edgehsi.search.final_fit import check_compiled
from edgehsi.steps.base import Examples
from edgehsi.steps.folding import NO_GROUP
from edgehsi.steps.sampling import fair_sample

log = logging.getLogger(__name__)

_MAX_PIXELS = 3000
_MIN_PAIRS = 2


@dataclass(frozen=True, eq=False)
class AdaptationReport:
    """An adaptation, and how the new data fared before and after it."""

    adaptation: Adaptation
    evidence: str
    """What it rests on: "unlabelled", "labelled" or "paired"."""
    count: int
    """The number of spectra or pairs."""
    unfamiliar: tuple[float | None, float | None]
    """The share of the new spectra that is unlike the training data, before and after."""
    changed: float
    """The share of them that gets another label."""


def adapt_model(model: Model, data: Dataset, is_labelled: bool, old: Dataset | None) -> AdaptationReport:
    """Adapt a model to new data. `old` has the same samples as the model's own instrument measured them.

    With `is_labelled`, the data's classes count as far as the model has them. Raises InputError if nothing can be used.
    """
    if old is None:
        data = data.take(fair_sample(data.targets, _MAX_PIXELS))
    new = _in_bands_of(model, data)
    targets = _positions_in(model, data)[new.targets] if is_labelled else np.full(len(new.targets), UNKNOWN)
    is_known = targets != UNKNOWN

    if old is not None:
        pairs = _pair(new, _in_bands_of(model, old))
        adaptation, evidence, count = adapt_with_pairs(model, *pairs), "paired", len(pairs[0])
    elif is_known.any() and model.classifier.needs_labels:
        if not is_known.all():
            names = listing(repr(new.classes[at].name) for at in np.unique(new.targets[~is_known]))
            log.warning("The model has no class %s, and adapt adds none. Train anew to teach more classes.", names)
        labelled = replace(new, targets=targets, classes=model.classes).take(is_known)
        adaptation = adapt_with_labels(model, labelled, new.spectra[~is_known])
        evidence, count = "labelled", len(labelled.targets)
    else:
        adaptation, evidence, count = adapt_without_labels(model, new.spectra), "unlabelled", len(targets)

    adapted = adaptation.model
    spectra = new.spectra[:: 1 + len(new.spectra) // _MAX_PIXELS]
    check_compiled(adapted, spectra)
    before, after = (unfamiliar_share(each, spectra) for each in (model, adapted))
    if after is not None and after > UNFAMILIAR_SHARE:
        cure = (
            "Train anew on this instrument" if old else "Give samples from both instruments with --pairs, or train anew"
        )
        log.warning("%.0f%% of the new spectra are still unlike the training data. %s.", 100 * after, cure)
    changed = float(np.mean(model.classify(spectra).labels != adapted.classify(spectra).labels))
    return AdaptationReport(adaptation, evidence, count, (before, after), changed)


def _in_bands_of(model: Model, data: Dataset) -> Dataset:
    """Convert a dataset to the model's bands, and leave out the pixels that the model cannot judge."""
    convert = BandConversion(model, data.bands, data.good_bands, data.origins[0].name)

    def converted(origin: Origin) -> Origin:
        if (read := origin.read) is None:
            return origin
        shape = (-1, origin.samples, model.bands.count)
        return replace(origin, read=lambda *lines: convert(read(*lines).reshape(-1, data.bands.count)).reshape(shape))

    spectra = convert.checked(data.spectra)
    is_valid = model.validator.clean(spectra)[1] == 0
    if not is_valid.any():
        raise InputError(f"{data.origins[0].name}: every spectrum is saturated, empty or not finite.")
    origins = tuple(map(converted, data.origins))
    data = replace(data, spectra=spectra, bands=model.bands, good_bands=model.good_bands, origins=origins)
    return replace(data, units=model.training.units).take(is_valid)


def _positions_in(model: Model, data: Dataset) -> Indices:
    keys = [ClassKey.of(each.label, each.name, has_own_number=data.has_images) for each in data.classes]
    return class_positions(model, keys)


def _pair(new: Dataset, old: Dataset) -> tuple[Floats, Floats]:
    """Match the spectra of two tables by their objects, by their names if those are unique, or else by their order."""
    if new.has_images or old.has_images:
        raise InputError("--pairs takes two tables of spectra, and no cube. Give each object's mean spectrum.")
    ours, theirs = _by_sample(new), _by_sample(old)
    if ours and theirs:
        shared = [name for name in ours if name in theirs]
        if len(shared) >= _MIN_PAIRS:
            if len(shared) < len(ours):
                log.warning("These have no partner, and are left out: %s.", listing(sorted({*ours} - {*shared})))
            return np.array([ours[name] for name in shared]), np.array([theirs[name] for name in shared])

    is_whole = all(len(each.targets) == sum(origin.lines for origin in each.origins) for each in (new, old))
    if len(new.targets) != len(old.targets) or len(new.targets) < _MIN_PAIRS or not is_whole:
        raise InputError(
            f"--pairs needs at least {_MIN_PAIRS} samples that are in both tables, which have {len(new.targets)} and "
            f"{len(old.targets)} valid spectra. Give each sample the same name in a column 'object' of both."
        )
    log.info("The tables share no names of samples, so their spectra are paired in their order.")
    return new.spectra, old.spectra


def _by_sample(data: Dataset) -> dict[str, Floats]:
    """Return each sample's mean spectrum by its name, or nothing if the samples have no names of their own."""
    if data.groups is not None and (data.groups != NO_GROUP).all():
        means = Examples(data.spectra, data.groups, len(data.group_names)).class_means()
        return {data.group_names[group]: means[group] for group in np.unique(data.groups).tolist()}
    if len(np.unique(data.targets)) == len(data.targets):
        return {
            data.classes[target].name: spectrum for target, spectrum in zip(data.targets, data.spectra, strict=True)
        }
    return {}
