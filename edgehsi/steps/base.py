"""The duties of a step."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Floats, Indices, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi.core.line import Flag

STEP_TYPES: dict[str, type["Step"]] = {}


@dataclass(frozen=True, eq=False)
class Patch:
    """Whole lines of an image."""

    values: Floats
    """(lines, samples, features)"""
    valid: Mask
    """(lines, samples)"""


@dataclass(frozen=True, eq=False)
class Examples:
    """Training pixels, as the steps before have left them."""

    spectra: Floats
    """(pixels, features)"""
    targets: Indices
    """The position of each pixel's class, from 0."""
    classes: int
    patches: Callable[[], Iterator[Patch]] | None = None
    """The images around the pixels, where they come from any."""

    def take(self, rows: Mask | Indices) -> "Examples":
        return replace(self, spectra=self.spectra[rows], targets=self.targets[rows])

    def folds(self, count: int) -> Indices:
        """Each class is cut into stretches in its given order, which keeps most neighbours together."""
        order = np.argsort(self.targets, kind="stable")
        rank = np.empty(len(order), dtype=np.intp)
        rank[order] = np.arange(len(order)) - np.repeat(np.cumsum(self.counts) - self.counts, self.counts)
        return rank * count // self.counts[self.targets]

    @property
    def counts(self) -> Indices:
        return np.bincount(self.targets, minlength=self.classes)

    def class_means(self) -> Floats:
        groups = np.split(np.argsort(self.targets, kind="stable"), np.cumsum(self.counts)[:-1])
        return np.array([self.spectra[rows].sum(axis=0) / max(len(rows), 1) for rows in groups])


@dataclass(frozen=True, eq=False)
class Decision:
    choice: Indices
    score: Floats
    evidence: Floats
    """(pixels, classes), larger for a likelier class."""
    rejected: Mask | None = None


class Step(ABC):
    """The dataclass fields of a step are its parameters in a recipe, and its docstring is its help."""

    name: ClassVar[str]
    role: ClassVar[str]
    learned: ClassVar[dict[str, tuple[str, ...]]] = {}
    """The arrays that `fit` sets and a model file stores, with a name for each axis.

    "inputs" and "classes" are the known sizes. Any other name must only be the same size wherever it stands.
    """
    bands: Bands
    """Of its input."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            STEP_TYPES[cls.name] = cls

    def connect(self, bands: Bands) -> None:
        """Take the input's bands, before fitting or loading, and refuse them if they will not do."""
        self.bands = bands

    def fit(self, examples: Examples) -> None:  # noqa: B027 - many steps learn nothing
        """Set the `learned` arrays."""

    @abstractmethod
    def lower(self) -> list[Primitive]: ...

    @property
    def delay_lines(self) -> int:
        return 0

    def facts(self) -> dict[str, Any]:
        """What users should know of the fitted step, ready for JSON."""
        return {}

    def require(self, condition: object, problem: str) -> None:
        if not condition:
            raise InputError(f"{self.name}: {problem}.")

    def require_wavelengths(self) -> None:
        self.require(self.bands.wavelengths_nm is not None, "its input has no wavelengths. Supply them")

    def require_variety(self, examples: Examples) -> None:
        self.require(_varies(examples.spectra, examples.spectra[0]), "the training pixels are all the same")

    def require_variety_in_a_class(self, examples: Examples) -> None:
        self.require(
            _varies(examples.spectra, examples.class_means()[examples.targets]),
            "it needs a class with several different spectra. Use sam or mindist",
        )


def _varies(spectra: Floats, around: Floats) -> bool:
    """By more than rounding, which parts even equal spectra from their mean."""
    return bool(np.abs(spectra - around).max() > 1e-12 * np.abs(spectra).max())


class Transform(Step):
    role = "transform"

    @property
    def output_bands(self) -> Bands:
        return self.bands

    @abstractmethod
    def apply(self, spectra: Floats) -> Floats:
        """Map (pixels, inputs) to (pixels, outputs). A pixel that has no result becomes NaN."""


class ByColumn(Transform):
    """A transform that depends on where in the line a pixel lies. `apply` is for spectra with no such place."""

    @abstractmethod
    def apply_across(self, spectra: Floats, across: Floats) -> Floats:
        """`across` runs from 0 at the first sample to 1 at the last, and is NaN where it is unknown."""


class Filter(Transform):
    """Flags some pixels, and passes the features on as they are."""

    role = "mask"
    reason: ClassVar[Flag]

    @abstractmethod
    def excludes(self, spectra: Floats) -> Mask: ...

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
    """Before the classifier. `apply` is for spectra without neighbours."""

    @abstractmethod
    def apply_to_patch(self, patch: Patch) -> Floats: ...


class Smoothing(Spatial):
    """After the classifier."""

    @abstractmethod
    def smooth(self, choices: Indices, evidence: Floats) -> Indices:
        """`choices` is (lines, samples): a class's position, one past the last for rejected, or -1 for no part."""


class Linear(Transform):
    """A transform that is one affine map."""

    @abstractmethod
    def build(self) -> Affine: ...

    @cached_property
    def _affine(self) -> Affine:
        return self.build()

    def apply(self, spectra: Floats) -> Floats:
        return self._affine.apply(spectra)

    def lower(self) -> list[Primitive]:
        return [self._affine]


class Classifier(Step):
    role = "classifier"
    score: ClassVar[str]
    """What its scores are, in a word."""
    measure: ClassVar[str]
    """What `explain` gives, in a word."""

    needs_labels: ClassVar[bool] = True
    """If not, `fit` finds classes of its own, and ignores the targets."""

    def explain(self, evidence: Floats) -> Floats:
        """One pixel's evidence for all classes, as users would read it."""
        return evidence

    @abstractmethod
    def decide(self, spectra: Floats) -> Decision: ...


def largest(evidence: Floats, logarithms: bool) -> Decision:
    """The plain form of `primitives.Largest`."""
    best = evidence.max(axis=1)
    score = 1 / np.exp(evidence - best[:, None]).sum(axis=1) if logarithms else best
    return Decision(evidence.argmax(axis=1), score, evidence)


def probabilities(logarithms: Floats) -> Floats:
    odds = np.exp(logarithms - logarithms.max(axis=-1, keepdims=True))
    return np.asarray(odds / odds.sum(axis=-1, keepdims=True))


def squared_distances(spectra: Floats, centres: Floats) -> Floats:
    """(pixels, centres)"""
    middle = centres.mean(axis=0)
    spectra = spectra - middle
    centres = centres - middle
    expanded = np.square(spectra).sum(axis=1)[:, None] - 2 * spectra @ centres.T + np.square(centres).sum(axis=1)
    return np.asarray(np.maximum(expanded, 0))
