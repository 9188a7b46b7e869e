"""The duties of a step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats, Indices, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi.steps.primitives import Primitive

STEP_TYPES: dict[str, type["Step"]] = {}


@dataclass(frozen=True, eq=False)
class Examples:
    """Training pixels, as the steps before have left them."""

    spectra: Floats
    """(pixels, features)"""
    targets: Indices
    """The position of each pixel's class, from 0."""
    classes: int

    def take(self, rows: Mask | Indices) -> "Examples":
        return replace(self, spectra=self.spectra[rows], targets=self.targets[rows])

    @property
    def counts(self) -> Indices:
        return np.bincount(self.targets, minlength=self.classes)

    def class_means(self) -> Floats:
        sums = np.zeros((self.classes, self.spectra.shape[1]))
        np.add.at(sums, self.targets, self.spectra)
        return sums / self.counts[:, None]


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


class Transform(Step):
    role = "transform"

    @property
    def output_bands(self) -> Bands:
        return self.bands

    @abstractmethod
    def apply(self, spectra: Floats) -> Floats:
        """Map (pixels, inputs) to (pixels, outputs). A pixel that has no result becomes NaN."""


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

    def explain(self, evidence: Floats) -> Floats:
        """Evidence as users would read it."""
        return evidence

    @abstractmethod
    def decide(self, spectra: Floats) -> Decision: ...


def squared_distances(spectra: Floats, centres: Floats) -> Floats:
    """(pixels, centres)"""
    middle = centres.mean(axis=0)
    spectra, centres = spectra - middle, centres - middle
    expanded = np.square(spectra).sum(axis=1)[:, None] - 2 * spectra @ centres.T + np.square(centres).sum(axis=1)
    return np.asarray(np.maximum(expanded, 0))
