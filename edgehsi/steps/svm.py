import logging
import warnings
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Classifier, Decision, Examples, squared_distances
from edgehsi.steps.compression import probes_around, reduce_set
from edgehsi.steps.primitives import Power, RadialBasis, Vote
from edgehsi.steps.sampling import at_most

log = logging.getLogger(__name__)

_MAX_PIXELS = 20_000
_CHECKED_PIXELS = 4000
_MAX_ITERATIONS = 2_000_000
MAX_SVM_CLASSES = 256


@dataclass
class SupportVectorMachine(Classifier):
    """scikit-learn's SVC, with its defaults and its one-against-one votes. `kernel` is rbf, linear or poly.
    `compress=N` speeds up an rbf machine by approximating it with N vectors, and reports what that costs."""

    name = "svm"
    score = "margin"
    measure = "votes"
    learned = {
        "vectors": ("vectors", "inputs"),
        "vectors_in_class": ("classes",),
        "coefficients": ("candidates", "vectors"),
        "intercepts": ("pairs",),
        "fitted_gamma": (),
        "compression": ("figures",),
    }
    C: float = 1.0
    gamma: float | Literal["scale", "auto"] = "scale"
    kernel: Literal["rbf", "linear", "poly"] = "rbf"
    degree: int = 3
    coef0: float = 0.0
    compress: int | None = None

    def __post_init__(self) -> None:
        self.require(self.C > 0, f"C must be above 0, but is {self.C}")
        self.require(isinstance(self.gamma, str) or self.gamma > 0, f"gamma must be above 0, but is {self.gamma}")
        self.require(1 <= self.degree <= 10, f"degree must be from 1 to 10, but is {self.degree}")
        self.require(self.compress is None or self.kernel == "rbf", "only an rbf machine can be compressed")

    def fit(self, examples: Examples) -> None:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.svm import SVC

        self.require(
            2 <= examples.classes <= MAX_SVM_CLASSES,
            f"it takes 2 to {MAX_SVM_CLASSES} classes, but the labels have {examples.classes}. Use sam",
        )
        examples = at_most(examples, _MAX_PIXELS, self.name)
        gamma = self.gamma
        if isinstance(gamma, str):
            gamma = 1 / self.bands.count / (examples.spectra.var() or 1 if gamma == "scale" else 1)
        machine = SVC(C=self.C, gamma=gamma, kernel=self.kernel, degree=self.degree, coef0=self.coef0)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            machine.set_params(max_iter=_MAX_ITERATIONS).fit(examples.spectra, examples.targets)
        if machine.fit_status_:
            log.warning("svm: the fit did not converge. Put scale before it, or lower C.")
        sign = -1 if examples.classes == 2 else 1  # scikit-learn turns libsvm's signs round for two classes
        self.vectors, self.vectors_in_class = machine.support_vectors_, machine.n_support_.astype(np.int64)
        self.coefficients = sign * machine.dual_coef_
        self.intercepts = sign * machine.intercept_
        self.fitted_gamma, self.compression = np.array(gamma), np.zeros(4)
        if self.compress is not None and self.compress < len(self.vectors):
            self._compress(at_most(examples, _CHECKED_PIXELS), self.compress)

    def _compress(self, examples: Examples, most: int) -> None:
        self.require(
            2 * examples.classes <= most, f"compress must be at least {2 * examples.classes}, for these classes"
        )
        checked = np.vstack([examples.spectra, probes_around(examples.spectra, _CHECKED_PIXELS, seed=1)])
        exact = self.decide(checked).choice
        count = len(self.vectors)
        real = len(examples.targets)
        by_class = [self.vectors[own] for own in self._class_slices()]
        vectors, owners, weights, intercepts = reduce_set(
            self.margins, examples.spectra, by_class, float(self.fitted_gamma), most
        )
        self.vectors, self.vectors_in_class, self.intercepts = vectors, np.bincount(owners), intercepts
        self.coefficients = np.zeros((examples.classes - 1, len(vectors)))
        for (one, other), row in zip(combinations(range(examples.classes), 2), weights, strict=True):
            self.coefficients[other - 1, owners == one] = row[owners == one]
            self.coefficients[one, owners == other] = row[owners == other]
        reduced = self.decide(checked).choice
        accuracies = (np.mean(choices[:real] == examples.targets) for choices in (exact, reduced))
        self.compression = np.array([count, *accuracies, np.mean(exact[real:] != reduced[real:])])

    def facts(self) -> dict[str, Any]:
        count, before, after, changed = self.compression
        cost = (
            f"from {count:.0f} vectors. Training accuracy went from {before:.1%} to {after:.1%}, "
            f"and {changed:.1%} of labels change on new points made from the training pixels."
        )
        return {"support_vectors": len(self.vectors), **({"compressed": cost} if count else {})}

    def _class_slices(self) -> list[slice]:
        counts = self.vectors_in_class
        classes = len(self.vectors_in_class)
        sound = counts.min() >= 0 and counts.sum() == len(self.vectors) and len(self.coefficients) == classes - 1
        self.require(
            sound and self.fitted_gamma > 0 and len(self.compression) == 4, "its vectors do not match its classes"
        )
        return [slice(stop - count, stop) for stop, count in zip(np.cumsum(counts), counts, strict=True)]

    def _weigh(self, similarity: Floats) -> Floats:
        """From (rows, vectors) to (rows, pairs), without the intercepts."""
        # shares[row, class, candidate]: what the class's own vectors add to its margin against that candidate
        shares = np.stack([similarity[:, own] @ self.coefficients[:, own].T for own in self._class_slices()], axis=1)
        one, other = np.triu_indices(len(self.vectors_in_class), 1)
        return np.asarray(shares[:, one, other - 1] + shares[:, other, one])

    def margins(self, spectra: Floats) -> Floats:
        """(pixels, pairs), positive for the lower class."""
        if self.kernel == "rbf":
            similarity = np.exp(-self.fitted_gamma * squared_distances(spectra, self.vectors))
        elif self.kernel == "poly":
            similarity = (self.fitted_gamma * spectra @ self.vectors.T + self.coef0) ** self.degree
        else:
            similarity = spectra @ self.vectors.T
        return np.asarray(self._weigh(similarity) + self.intercepts)

    def decide(self, spectra: Floats) -> Decision:
        return count_votes(self.margins(spectra), len(self.vectors_in_class))

    def lower(self) -> list[Primitive]:
        classes = len(self.vectors_in_class)
        if self.kernel == "linear":
            return [Affine.dense(self._weigh(self.vectors.T).T, self.intercepts), Vote(classes, in_halves=False)]
        offsets = np.zeros((classes, classes - 1))
        one, other = np.triu_indices(classes, 1)
        offsets[one, other - 1] = self.intercepts
        rows = ((own.start, row) for own in self._class_slices() for row in self.coefficients[:, own])
        votes = [Affine.from_rows(len(self.vectors), rows, offsets.ravel()), Vote(classes, in_halves=True)]
        if self.kernel == "poly":
            return [Affine.dense(self.fitted_gamma * self.vectors, self.coef0), Power(self.degree), *votes]
        # Under a very wide kernel all similarities are nearly 1. A pair's coefficients sum to 0, so the 1 can go.
        is_wide = self.fitted_gamma * self.vectors.var(axis=0).sum() < 0.05 and not self.compression[0]
        return [RadialBasis(self.vectors, float(self.fitted_gamma), less_one=bool(is_wide)), *votes]


def count_votes(pairs: Floats, classes: int) -> Decision:
    """The plain form of `primitives.Vote`."""
    one, other = np.triu_indices(classes, 1)
    votes = np.zeros((len(pairs), classes))
    np.add.at(votes, (np.arange(len(pairs))[:, None], np.where(pairs > 0, one, other)), 1)
    choice = votes.argmax(axis=1)
    margins = np.where(one == choice[:, None], pairs, np.where(other == choice[:, None], -pairs, np.inf))
    return Decision(choice, margins.min(axis=1), votes)
