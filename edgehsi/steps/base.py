"""The kinds of step, what each must provide, and the data that they exchange.

    Step
      Transform         maps each pixel's features to new ones
        Linear          by one affine map
        ByColumn        depending on the pixel's position in the line
        Filter          leaves them as they are, and flags some pixels
      Classifier        decides each pixel's class
      Spatial           looks at neighbouring pixels
        Pooling         before the classifier; also a Transform
        Smoothing       after the classifier

A step is built from its parameters in a recipe, and `connect` tells it the bands of its input. Then either `fit` sets
its `learned` arrays, or they are loaded from a model file. From there on it has two forms, which must agree: the
reference implementation in float64 (such as `apply` or `decide`), and the primitives from `lower`, which the engine
runs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Floats, Indices, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo
from edgehsi.core.errors import InputError
from edgehsi.core.line import Flag
from edgehsi.steps.folding import NO_GROUP, deal, held_out_units, in_runs, stretches

STEP_TYPES: dict[str, type["Step"]] = {}
"""Every step class that has been imported, by its name in recipes. Setting `name` in a subclass registers it."""


@dataclass(frozen=True, eq=False)
class Patch:
    """Consecutive whole lines of an image, for steps that need a pixel's neighbours."""

    values: Floats
    """(lines, samples, features)"""
    valid: Mask
    """(lines, samples), false for a flagged pixel, whose values must be ignored."""


@dataclass(frozen=True, eq=False)
class Examples:
    """The training pixels that a step is fitted to, as the steps before it have left them."""

    spectra: Floats
    """(pixels, features)"""
    targets: Indices
    """(pixels,), the index of each pixel's class, from 0."""
    classes: int
    """The number of classes."""
    patches: Callable[[], Iterator[Patch]] | None = None
    """Yields the lines around the pixels. It is None, or yields nothing, if they do not come from images."""
    groups: Indices | None = None
    """(pixels,), the object or painted region of each pixel, or `folding.NO_GROUP`. None if none is known."""

    def take(self, rows: Mask | Indices) -> "Examples":
        """Return these rows alone. The number of classes and the patches stay as they are."""
        groups = None if self.groups is None else self.groups[rows]
        return replace(self, spectra=self.spectra[rows], targets=self.targets[rows], groups=groups)

    def folds(self, count: int) -> Indices:
        """Assign each pixel to one of `count` cross-validation folds, numbered from 0.

        Groups stay whole. Without them, each class is cut into stretches in its given order, which keeps most
        neighbours in the same fold.
        """
        if self.groups is None or (self.groups == NO_GROUP).all():
            return stretches(self.targets, count)
        units, _ = held_out_units(self.groups, self.targets, count)
        return deal(in_runs(units, self.targets, count), self.targets, count)

    @property
    def counts(self) -> Indices:
        """The number of pixels in each class."""
        return np.bincount(self.targets, minlength=self.classes)

    def class_means(self) -> Floats:
        """Return the mean spectra, (classes, features). A class without pixels gets zeros."""
        order = np.argsort(self.targets, kind="stable")
        groups = np.split(order, np.cumsum(self.counts)[:-1])
        return np.array([self.spectra[rows].sum(axis=0) / max(len(rows), 1) for rows in groups])


@dataclass(frozen=True, eq=False)
class Decision:
    """What a classifier makes of a batch of pixels."""

    choice: Indices
    """(pixels,), the index of the winning class, from 0."""
    score: Floats
    """(pixels,), of the kind that `Classifier.score` names."""
    evidence: Floats
    """The class scores: (pixels, classes), larger for a likelier class."""
    rejected: Mask | None = None
    """(pixels,), true where no class is near enough. None if the classifier never rejects a pixel."""


class Step(ABC):
    """One stage of a recipe. Its dataclass fields are its parameters there, and its docstring is its help."""

    name: ClassVar[str]
    """What recipes call the step."""
    role: ClassVar[str]
    """The group in which `edgehsi steps` lists it: transform, mask, classifier or spatial."""
    learned: ClassVar[dict[str, tuple[str, ...]]] = {}
    """The arrays that `fit` sets and a model file stores, with a name for each axis.

    "inputs" and "classes" are the known sizes. Any other name must only be the same size wherever it stands.
    """
    model_format: ClassVar[int] = 1
    """The first version of the model file that can hold the step."""
    learned_since_format_2: ClassVar[tuple[str, ...]] = ()
    """Those of `learned` that older files lack. They are then None, and the step must work as it did."""
    bands: Bands
    """The bands of the step's input, as given to `connect`."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            STEP_TYPES[cls.name] = cls

    def connect(self, bands: Bands) -> None:
        """Take the input's bands, before fitting or loading. Raises InputError if they will not do."""
        self.bands = bands

    def fit(self, examples: Examples) -> None:  # noqa: B027 - many steps learn nothing
        """Set the `learned` arrays from the training pixels. Raises InputError if they will not do."""

    @abstractmethod
    def lower(self) -> list[Primitive]:
        """Return the primitives, in order, with which the engine computes the fitted step."""

    @property
    def delay_lines(self) -> int:
        """How many later lines must arrive before a line's result is known."""
        return 0

    def facts(self) -> dict[str, Any]:
        """Return what users should know of the fitted step, ready for JSON."""
        return {}

    def require(self, condition: object, problem: str) -> None:
        """Raise InputError unless `condition` is true. The message is the step's name, `problem` and a full stop."""
        if not condition:
            raise InputError(f"{self.name}: {problem}.")

    def require_wavelengths(self) -> None:
        """Raise InputError if the input's bands have no wavelengths."""
        self.require(self.bands.wavelengths_nm is not None, "its input has no wavelengths. Supply them")

    def require_variety(self, examples: Examples) -> None:
        """Raise InputError if all the training pixels are the same."""
        self.require(_varies(examples.spectra, examples.spectra[0]), "the training pixels are all the same")

    def require_variety_in_a_class(self, examples: Examples) -> None:
        """Raise InputError unless at least one class has pixels that differ from each other."""
        self.require(
            _varies(examples.spectra, examples.class_means()[examples.targets]),
            "it needs a class with several different spectra. Use sam or mindist",
        )


def _varies(spectra: Floats, around: Floats) -> bool:
    """Whether the spectra differ from `around` by more than rounding, which parts even equal ones from their mean."""
    return bool(np.abs(spectra - around).max() > 1e-12 * np.abs(spectra).max())


class Transform(Step):
    """A step that maps each pixel's features to new ones."""

    role = "transform"

    @property
    def output_bands(self) -> Bands:
        """The bands that the next step receives. They may depend on `connect` and on the `learned` arrays."""
        return self.bands

    @abstractmethod
    def apply(self, spectra: Floats) -> Floats:
        """Map (pixels, inputs) to (pixels, outputs). A pixel that has no result becomes NaN."""


class ByColumn(Transform):
    """A transform that depends on where in the line a pixel lies. `apply` is for spectra with no such place."""

    @abstractmethod
    def apply_across(self, spectra: Floats, across: Floats) -> Floats:
        """Map (pixels, inputs) to (pixels, outputs), given each pixel's position in its line.

        `across` runs from 0 at the first sample to 1 at the last, and is NaN where it is unknown.
        """


class Filter(Transform):
    """A transform that flags some pixels, and passes the features on as they are."""

    role = "mask"
    reason: ClassVar[Flag]
    """The flag that an excluded pixel gets."""

    @abstractmethod
    def excludes(self, spectra: Floats) -> Mask:
        """Return which of the (pixels, inputs) are to be flagged with `reason`."""

    def apply(self, spectra: Floats) -> Floats:
        return spectra


class Spatial(Step):
    """A step that looks at neighbouring pixels. Flagged pixels take no part. `edgehsi.spatial` streams these."""

    role = "spatial"

    @property
    def history_lines(self) -> int | None:
        """How many earlier lines a result depends on, or None if there is no bound."""
        return self.delay_lines

    def lower(self) -> list[Primitive]:
        return []


class Pooling(Spatial, Transform):
    """A spatial step before the classifier, which mixes features. `apply` is for spectra without neighbours."""

    @abstractmethod
    def apply_to_patch(self, patch: Patch) -> Floats:
        """Return the new features of every pixel of the patch, (lines, samples, outputs)."""


class Smoothing(Spatial):
    """A spatial step after the classifier, which revises its choices.

    If it has `learned` arrays, the examples given to `fit` hold class scores in place of spectra.
    """

    @abstractmethod
    def smooth(self, choices: Indices, evidence: Floats) -> Indices:
        """Return the revised `choices`, given the class scores in `evidence`, (lines, samples, classes).

        `choices` is (lines, samples). Each is a class's index, one past the last for a rejected pixel, or -1 for a
        pixel that takes no part.
        """


class Linear(Transform):
    """A transform that is one affine map, which serves both as reference implementation and as primitive."""

    @abstractmethod
    def build(self) -> Affine:
        """Return the map, from the input's bands and the `learned` arrays."""

    @cached_property
    def _affine(self) -> Affine:
        return self.build()

    def apply(self, spectra: Floats) -> Floats:
        return self._affine.apply(spectra)

    def lower(self) -> list[Primitive]:
        return [self._affine]


class Classifier(Step):
    """A step that decides each pixel's class."""

    role = "classifier"
    score: ClassVar[str]
    """One word for what `Decision.score` holds, such as "angle" or "probability"."""
    measure: ClassVar[str]
    """One word for what `explain` returns, such as "angle" or "votes"."""

    needs_labels: ClassVar[bool] = True
    """Whether training needs labels. If not, `fit` finds classes of its own, and ignores the targets."""
    fixed_classes: ClassVar[tuple[ClassInfo, ...]] = ()
    """Its classes, if they are always the same. Every training pixel is then taken to be of the first."""

    def explain(self, evidence: Floats) -> Floats:
        """Convert one pixel's class scores to values that users can read, of the kind that `measure` names."""
        return evidence

    @abstractmethod
    def decide(self, spectra: Floats) -> Decision:
        """Classify (pixels, inputs). This is the reference implementation."""


def largest(evidence: Floats, logarithms: bool) -> Decision:
    """Decide for the largest class score. This is the reference implementation of `primitives.Largest`.

    The score is that class score or, if the class scores are `logarithms`, the winner's probability.
    """
    best = evidence.max(axis=1)
    score = 1 / np.exp(evidence - best[:, None]).sum(axis=1) if logarithms else best
    return Decision(evidence.argmax(axis=1), score, evidence)


def probabilities(logarithms: Floats) -> Floats:
    """Return the softmax over the last axis: probabilities, from their logarithms up to a constant."""
    odds = np.exp(logarithms - logarithms.max(axis=-1, keepdims=True))
    return np.asarray(odds / odds.sum(axis=-1, keepdims=True))


def squared_distances(spectra: Floats, centres: Floats) -> Floats:
    """Return the squared Euclidean distance from each spectrum to each centre, (pixels, centres)."""
    # |x - c|**2 is expanded into one matrix product. Centring first keeps its terms from cancelling.
    middle = centres.mean(axis=0)
    spectra = spectra - middle
    centres = centres - middle
    expanded = np.square(spectra).sum(axis=1)[:, None] - 2 * spectra @ centres.T + np.square(centres).sum(axis=1)
    return np.asarray(np.maximum(expanded, 0))
