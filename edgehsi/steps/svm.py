from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Classifier, Decision, Examples, squared_distances
from edgehsi.steps.primitives import Primitive, RadialBasis, Vote
from edgehsi.steps.sampling import at_most

_MOST_PIXELS = 20_000
_MOST_CLASSES = 256


@dataclass
class SupportVectorMachine(Classifier):
    """scikit-learn's SVC, with its defaults and its one-against-one votes."""

    name = "svm"
    score, measure = "margin", "votes"
    learned = {
        "vectors": ("vectors", "inputs"),
        "vectors_in_class": ("classes",),
        "coefficients": ("rivals", "vectors"),
        "intercepts": ("pairs",),
        "fitted_gamma": (),
    }
    C: float = 1.0
    gamma: float | Literal["scale", "auto"] = "scale"

    def __post_init__(self) -> None:
        self.require(self.C > 0, f"C must be above 0, but is {self.C}")
        self.require(isinstance(self.gamma, str) or self.gamma > 0, f"gamma must be above 0, but is {self.gamma}")

    def fit(self, examples: Examples) -> None:
        from sklearn.svm import SVC

        self.require(
            2 <= examples.classes <= _MOST_CLASSES,
            f"it takes 2 to {_MOST_CLASSES} classes, but there are {examples.classes}. Use sam",
        )
        examples = at_most(examples, _MOST_PIXELS, self.name)
        gamma = self.gamma
        if isinstance(gamma, str):
            gamma = 1 / self.bands.count / (examples.spectra.var() or 1 if gamma == "scale" else 1)
        machine = SVC(C=self.C, gamma=gamma).fit(examples.spectra, examples.targets)
        sign = -1 if examples.classes == 2 else 1  # scikit-learn turns libsvm's signs round for two classes
        self.vectors, self.vectors_in_class = machine.support_vectors_, machine.n_support_.astype(np.int64)
        self.coefficients, self.intercepts = sign * machine.dual_coef_, sign * machine.intercept_
        self.fitted_gamma = np.array(gamma)

    def facts(self) -> dict[str, Any]:
        return {"support_vectors": len(self.vectors)}

    def _class_slices(self) -> list[slice]:
        stops = np.cumsum(self.vectors_in_class)
        return [slice(stop - count, stop) for stop, count in zip(stops, self.vectors_in_class, strict=True)]

    def decide(self, spectra: Floats) -> Decision:
        similarity = np.exp(-self.fitted_gamma * squared_distances(spectra, self.vectors))
        # shares[pixel, class, rival]: what the class's own vectors add to its margin against that rival
        shares = np.stack([similarity[:, own] @ self.coefficients[:, own].T for own in self._class_slices()], axis=1)
        classes = len(self.vectors_in_class)
        one, other = np.triu_indices(classes, 1)
        pairs = shares[:, one, other - 1] + shares[:, other, one] + self.intercepts
        margins, wins = np.full((len(spectra), classes, classes), np.inf), np.zeros((len(spectra), classes, classes))
        margins[:, one, other], margins[:, other, one] = pairs, -pairs
        wins[:, one, other], wins[:, other, one] = pairs > 0, pairs <= 0
        votes = wins.sum(axis=2)
        choice = votes.argmax(axis=1)
        return Decision(choice, margins[np.arange(len(spectra)), choice].min(axis=1), votes)

    def lower(self) -> list[Primitive]:
        classes = len(self.vectors_in_class)
        self.require(self.fitted_gamma > 0 and self.vectors_in_class.min() >= 0, "its gamma or counts are negative")
        offsets = np.zeros((classes, classes - 1))
        one, other = np.triu_indices(classes, 1)
        offsets[one, other - 1] = self.intercepts
        rows = ((own.start, row) for own in self._class_slices() for row in self.coefficients[:, own])
        shares = Affine.from_rows(len(self.vectors), rows, offsets.ravel())
        return [RadialBasis(self.vectors, float(self.fitted_gamma)), shares, Vote(classes)]
