"""The `svm` step: a support vector machine, in which every pair of classes has a vote.

The learned arrays have libsvm's layout. `vectors` is sorted by class, and `vectors_in_class` counts those of each.
Pairs come in the order (0, 1), (0, 2), ..., (1, 2), ... A vector has one coefficient against each other class, so for
the pair (i, j) with i < j, class i's vectors use row j - 1 of `coefficients`, and class j's use row i.

`compression` holds four figures, which are all 0 for an exact machine: the number of vectors before compression, the
training accuracy before and after, and the share of labels that change on new points.
"""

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
from edgehsi.steps.sampling import subsample

log = logging.getLogger(__name__)

_MAX_PIXELS = 20_000
_CHECKED_PIXELS = 4000
_MAX_ITERATIONS = 2_000_000
_COMPRESSION_FIGURES = 4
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
        examples = subsample(examples, _MAX_PIXELS, self.name)
        gamma = self._numeric_gamma(examples)
        machine = SVC(C=self.C, gamma=gamma, kernel=self.kernel, degree=self.degree, coef0=self.coef0)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            machine.set_params(max_iter=_MAX_ITERATIONS).fit(examples.spectra, examples.targets)
        if machine.fit_status_:
            log.warning("svm: the fit did not converge. Put scale before it, or lower C.")

        sign = -1 if examples.classes == 2 else 1  # scikit-learn turns libsvm's signs round for two classes
        self.vectors = machine.support_vectors_
        self.vectors_in_class = machine.n_support_.astype(np.int64)
        self.coefficients = sign * machine.dual_coef_
        self.intercepts = sign * machine.intercept_
        self.fitted_gamma = np.array(gamma)
        self.compression = np.zeros(_COMPRESSION_FIGURES)
        if self.compress is not None and self.compress < len(self.vectors):
            self._compress(subsample(examples, _CHECKED_PIXELS), self.compress)

    def _numeric_gamma(self, examples: Examples) -> float:
        """Return `gamma` as a number. "scale" and "auto" mean what they do in scikit-learn."""
        if not isinstance(self.gamma, str):
            return self.gamma
        if self.gamma == "scale":
            variance = examples.spectra.var() or 1
            return float(1 / self.bands.count / variance)
        return 1 / self.bands.count

    def _compress(self, examples: Examples, max_vectors: int) -> None:
        """Replace the vectors by a reduced set, and record in `compression` what that costs."""
        min_vectors = 2 * examples.classes
        self.require(min_vectors <= max_vectors, f"compress must be at least {min_vectors}, for these classes")
        checked = np.vstack([examples.spectra, probes_around(examples.spectra, _CHECKED_PIXELS, seed=1)])
        exact = self.decide(checked).choice
        vectors_before = len(self.vectors)

        by_class = [self.vectors[own] for own in self._class_slices()]
        vectors, owners, weights, intercepts = reduce_set(
            self.margins, examples.spectra, by_class, float(self.fitted_gamma), max_vectors
        )
        self.vectors = vectors
        self.vectors_in_class = np.bincount(owners)
        self.intercepts = intercepts
        self.coefficients = np.zeros((examples.classes - 1, len(vectors)))
        for (one, other), row in zip(combinations(range(examples.classes), 2), weights, strict=True):
            self.coefficients[other - 1, owners == one] = row[owners == one]
            self.coefficients[one, owners == other] = row[owners == other]

        reduced = self.decide(checked).choice
        labelled = len(examples.targets)  # the checked points after these are probes
        accuracy_before = np.mean(exact[:labelled] == examples.targets)
        accuracy_after = np.mean(reduced[:labelled] == examples.targets)
        changed = np.mean(exact[labelled:] != reduced[labelled:])
        self.compression = np.array([vectors_before, accuracy_before, accuracy_after, changed])

    def facts(self) -> dict[str, Any]:
        count, before, after, changed = self.compression
        facts: dict[str, Any] = {"support_vectors": len(self.vectors)}
        if count:
            facts["compressed"] = (
                f"from {count:.0f} vectors. Training accuracy went from {before:.1%} to {after:.1%}, "
                f"and {changed:.1%} of labels change on new points made from the training pixels."
            )
        return facts

    def _class_slices(self) -> list[slice]:
        """Return each class's slice of `vectors`. Raises InputError if the arrays disagree, as in a damaged file."""
        counts = self.vectors_in_class
        is_valid = (
            counts.min() >= 0
            and counts.sum() == len(self.vectors)
            and len(self.coefficients) == len(counts) - 1
            and self.fitted_gamma > 0
            and len(self.compression) == _COMPRESSION_FIGURES
        )
        self.require(is_valid, "its vectors do not match its classes")
        return [slice(stop - count, stop) for stop, count in zip(np.cumsum(counts), counts, strict=True)]

    def _weigh(self, similarity: Floats) -> Floats:
        """Turn (rows, vectors) kernel values into (rows, pairs) margins, without the intercepts."""
        # shares[row, class, opponent]: what the class's own vectors add to the margin of that pair
        shares = np.stack([similarity[:, own] @ self.coefficients[:, own].T for own in self._class_slices()], axis=1)
        one, other = np.triu_indices(len(self.vectors_in_class), 1)
        return np.asarray(shares[:, one, other - 1] + shares[:, other, one])

    def margins(self, spectra: Floats) -> Floats:
        """Return the decision function, (pixels, pairs), which is positive for the lower class of a pair."""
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

        # Each class sums its own vectors once for each opponent. The lower class's half carries the intercept.
        offsets = np.zeros((classes, classes - 1))
        one, other = np.triu_indices(classes, 1)
        offsets[one, other - 1] = self.intercepts
        rows = ((own.start, row) for own in self._class_slices() for row in self.coefficients[:, own])
        votes = [Affine.from_rows(len(self.vectors), rows, offsets.ravel()), Vote(classes, in_halves=True)]
        if self.kernel == "poly":
            return [Affine.dense(self.fitted_gamma * self.vectors, self.coef0), Power(self.degree), *votes]

        # Under a very wide kernel all similarities are nearly 1. A pair's coefficients sum to 0, so the 1 can go.
        is_compressed = self.compression[0] != 0
        is_wide = self.fitted_gamma * self.vectors.var(axis=0).sum() < 0.05
        less_one = bool(is_wide and not is_compressed)
        return [RadialBasis(self.vectors, float(self.fitted_gamma), less_one), *votes]


def count_votes(pairs: Floats, classes: int) -> Decision:
    """Decide from (pixels, pairs) margins. This is the reference implementation of `primitives.Vote`."""
    one, other = np.triu_indices(classes, 1)
    rows = np.arange(len(pairs))[:, None]
    pair_winners = np.where(pairs > 0, one, other)
    votes = np.zeros((len(pairs), classes))
    np.add.at(votes, (rows, pair_winners), 1)
    choice = votes.argmax(axis=1)

    # The margins in the winner's favour, and infinity for the pairs that it is not in.
    margins = np.where(other == choice[:, None], -pairs, np.inf)
    margins = np.where(one == choice[:, None], pairs, margins)
    return Decision(choice, margins.min(axis=1), votes)
