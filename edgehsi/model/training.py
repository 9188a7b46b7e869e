"""Fitting a recipe to labelled spectra."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Array, Floats, Indices, Mask, finite_rows
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo, default_colour
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_BANDS, MAX_CLASSES, MAX_LABEL, check_limit
from edgehsi.model.model import Model, TrainingRecord, Units, as_spectra
from edgehsi.model.recipe import parse_recipe
from edgehsi.model.screening import Screen
from edgehsi.steps.base import Examples, Step, Transform
from edgehsi.steps.primitives import Primitive
from edgehsi.steps.sampling import fair_sample

log = logging.getLogger(__name__)

DEFAULT_RECIPE = "savgol(7, 2) | scale | pca(0.9999) | svm(C=100)"
_MOST_VALUES = 40_000_000
_MOST_PIXELS = 200_000


@dataclass(frozen=True)
class Origin:
    name: str
    samples: int
    fingerprint: str | None
    """None for a table."""


@dataclass(frozen=True, eq=False)
class Dataset:
    spectra: Array
    """(pixels, bands)"""
    targets: Indices
    """Positions in `classes`."""
    classes: tuple[ClassInfo, ...]
    bands: Bands
    good_bands: Mask
    units: Units = "unknown"
    origins: tuple[Origin, ...] = ()
    places: Indices | None = None
    """(pixels, 3): each pixel's position in `origins`, its line and its sample. A table's rows count as lines."""

    def take(self, rows: Mask | Indices) -> "Dataset":
        places = None if self.places is None else self.places[rows]
        return replace(self, spectra=self.spectra[rows], targets=self.targets[rows], places=places)


def most_pixels(bands: int) -> int:
    """How many training pixels are kept. More would cost memory and teach little."""
    return min(_MOST_PIXELS, max(_MOST_VALUES // bands, MAX_CLASSES))


def train(
    spectra: ArrayLike, labels: ArrayLike, recipe: str = DEFAULT_RECIPE, wavelengths_nm: ArrayLike | None = None
) -> Model:
    """Fit a recipe to (pixels, bands) spectra.

    Integer labels keep their values, and 0 means unlabelled. Names are numbered from 1, in sorted order.
    """
    values = as_spectra(spectra)
    if values.ndim != 2 or not values.size:
        raise InputError(f"Training takes spectra as (pixels, bands), but the shape is {values.shape}.")
    check_limit("The spectra", "bands", values.shape[1], MAX_BANDS)
    given = np.asarray(labels)
    if given.shape != values.shape[:1]:
        raise InputError(f"Expected {len(values)} labels, one a spectrum, but their shape is {given.shape}.")
    labelled, targets, classes = _read_labels(given)
    kept = fair_sample(targets, most_pixels(values.shape[1]))
    if len(kept) < len(targets):
        log.warning("Training on %d of %d labelled pixels; small classes stay whole.", len(kept), len(targets))
    bands = Bands.of(values.shape[1], wavelengths_nm)
    return fit(Dataset(values[labelled[kept]], targets[kept], classes, bands, np.ones(bands.count, bool)), recipe)


def _read_labels(labels: Array) -> tuple[Indices, Indices, tuple[ClassInfo, ...]]:
    """(the labelled pixels, their classes' positions, the classes)"""
    if labels.dtype.kind == "O" and not any(isinstance(each, str) for each in labels):
        labels = np.array(labels.tolist())
    if labels.dtype.kind in "USOT":
        labelled = np.arange(len(labels))
        names, targets = np.unique(np.array([_as_name(each) for each in labels]), return_inverse=True)
        values = np.arange(1, len(names) + 1)
    else:
        if labels.dtype.kind not in "uif" or not ((labels >= 0) & (labels <= MAX_LABEL) & (labels % 1 == 0)).all():
            raise InputError(f"Labels must be names, or whole numbers from 1 to {MAX_LABEL} with 0 for unlabelled.")
        labelled = np.flatnonzero(labels)
        if len(labelled) < len(labels):
            log.warning("Label 0 means unlabelled, so %d spectra are left out.", len(labels) - len(labelled))
        values, targets = np.unique(labels[labelled].astype(np.int64), return_inverse=True)
        names = values.astype(str)
    classes = (ClassInfo(int(values[at]), str(names[at]), default_colour(at)) for at in range(len(values)))
    return labelled, targets, tuple(classes)


def _as_name(label: object) -> str:
    if not isinstance(label, str | bytes):
        raise InputError(f"Labels must be all names or all numbers, but {label!r} stands among names.")
    return label.decode(errors="replace") if isinstance(label, bytes) else label


def fit(data: Dataset, recipe: str, announce: Callable[[Step], None] = lambda step: None) -> Model:
    """`announce` is told of each step as it starts."""
    steps = parse_recipe(recipe)
    if not len(data.targets):
        raise InputError("No pixel is labelled. Label 0 means unlabelled; number the classes from 1.")
    check_limit("The labels", "classes", len(data.classes), MAX_CLASSES)
    bands = data.bands.select(data.good_bands)
    values, flags = _screen(steps, data).clean(data.spectra)
    examples, classes = _keep(
        Examples(values[:, data.good_bands], data.targets, len(data.classes)), flags == 0, data.classes
    )
    for step in steps:
        announce(step)
        step.connect(bands)
        step.fit(examples)
        if isinstance(step, Transform):
            with np.errstate(all="ignore"):
                examples, bands = replace(examples, spectra=step.apply(examples.spectra)), step.output_bands
            examples, classes = _keep(examples, finite_rows(examples.spectra), classes)
    if left_out := len(data.targets) - len(examples.targets):
        log.warning(
            "%d of %d training pixels are left out: saturated, empty or not finite.", left_out, len(data.targets)
        )
    record = TrainingRecord(tuple(map(int, examples.counts)), _class_means(data, classes), data.units, _places(data))
    return Model(" ".join(recipe.split()), classes, data.bands, data.good_bands, steps, record)


def _class_means(data: Dataset, classes: Sequence[ClassInfo]) -> Floats:
    sums, counts = np.zeros((2, len(data.classes), data.bands.count))
    finite = np.isfinite(data.spectra)
    np.add.at(sums, data.targets, np.where(finite, data.spectra, 0.0))
    np.add.at(counts, data.targets, finite.astype(np.float64))
    kept = np.isin([each.label for each in data.classes], [each.label for each in classes])
    return np.asarray((sums / np.maximum(counts, 1))[kept])


def _places(data: Dataset) -> dict[str, Indices]:
    places: dict[str, Indices] = {}
    for number, origin in enumerate(data.origins):
        if origin.fingerprint and data.places is not None:
            _, lines, samples = data.places[data.places[:, 0] == number].T
            earlier = places.get(origin.fingerprint, lines[:0])
            places[origin.fingerprint] = np.union1d(earlier, lines * origin.samples + samples)
    return {fingerprint: pixels for fingerprint, pixels in places.items() if len(pixels)}


def _screen(steps: Sequence[Step], data: Dataset) -> Screen:
    """From the steps that need no fitting, so that a fault in a band that they drop costs no training pixel."""
    bands = data.bands.select(data.good_bands)
    chain: list[Primitive] = [Affine.selection(data.good_bands)]
    for step in takewhile(lambda each: not each.learned, steps):
        step.connect(bands)
        chain += step.lower()
        bands = step.output_bands if isinstance(step, Transform) else bands
    return Screen.of(chain)


def _keep(examples: Examples, sound: Mask, classes: tuple[ClassInfo, ...]) -> tuple[Examples, tuple[ClassInfo, ...]]:
    """The sound pixels, and the classes that still have some."""
    if not sound.any():
        raise InputError(
            "Every training pixel is saturated, empty or not finite in some band that the recipe uses. "
            "Check the references, or leave the bad bands out with bands(...)."
        )
    examples = examples if sound.all() else examples.take(sound)
    present, targets = np.unique(examples.targets, return_inverse=True)
    if lacking := [classes[at].name for at in np.setdiff1d(np.arange(len(classes)), present)]:
        named = ", ".join(map(repr, lacking[:5])) + f" and {len(lacking) - 5} more" * (len(lacking) > 5)
        log.warning("The model will not know these classes, which have no usable pixel: %s.", named)
    return replace(examples, targets=targets, classes=len(present)), tuple(classes[at] for at in present)
