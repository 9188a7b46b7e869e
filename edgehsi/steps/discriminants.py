import warnings
from dataclasses import dataclass
from typing import Literal

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Classifier, Decision, Examples, largest, probabilities
from edgehsi.steps.pca import principal_axes
from edgehsi.steps.primitives import Largest
from edgehsi.steps.sampling import at_most


class _Discriminant(Classifier):
    """One affine function for each class, of which the largest wins."""

    learned = {"weights": ("classes", "inputs"), "offsets": ("classes",)}
    weights: Floats
    offsets: Floats

    def decide(self, spectra: Floats) -> Decision:
        return largest(spectra @ self.weights.T + self.offsets, logarithms=self.score == "probability")

    def lower(self) -> list[Primitive]:
        return [Affine.dense(self.weights, self.offsets), Largest(logarithms=self.score == "probability")]


@dataclass
class LinearDiscriminant(_Discriminant):
    """scikit-learn's linear discriminant. `shrinkage`, from 0 to 1 or auto, steadies it when pixels are few."""

    name = "lda"
    score = measure = "probability"
    shrinkage: float | Literal["auto"] | None = None

    def __post_init__(self) -> None:
        self.require(
            self.shrinkage in (None, "auto") or 0 <= float(self.shrinkage or 0) <= 1, "shrinkage is from 0 to 1"
        )

    def fit(self, examples: Examples) -> None:
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        self.require(examples.classes > 1, "it needs at least 2 classes, but there is 1")
        self.require_variety_in_a_class(examples)
        with warnings.catch_warnings(action="ignore"):  # of classes with one pixel, which add no scatter
            solver = "lsqr" if self.shrinkage else "svd"
            fitted = LinearDiscriminantAnalysis(solver, self.shrinkage or None).fit(examples.spectra, examples.targets)
        weights = fitted.coef_
        offsets = fitted.intercept_
        if examples.classes == 2:
            weights = np.vstack([0 * weights, weights])
            offsets = np.append(0, offsets)
        self.weights, self.offsets = weights - weights.mean(axis=0), offsets - offsets.mean()

    def explain(self, class_scores: Floats) -> Floats:
        return probabilities(class_scores)


@dataclass
class PartialLeastSquares(_Discriminant):
    """Partial least squares regression on class membership, with `components` latent variables."""

    name = "plsda"
    score = measure = "membership"
    components: int = 10

    def __post_init__(self) -> None:
        self.require(self.components >= 1, f"components must be at least 1, but is {self.components}")

    def fit(self, examples: Examples) -> None:
        from sklearn.cross_decomposition import PLSRegression

        self.require(examples.classes > 1, "it needs at least 2 classes, but there is 1")
        examples = at_most(examples, 20_000_000 // (examples.classes + self.bands.count), self.name)
        self.require_variety(examples)
        mean = examples.spectra.mean(axis=0)
        rank = len(principal_axes(examples.spectra - mean)[0])
        membership = np.eye(examples.classes)[examples.targets]
        with warnings.catch_warnings(action="ignore"):  # of a fit that is complete before the last component
            fitted = PLSRegression(min(self.components, rank), scale=False).fit(examples.spectra, membership)
        self.weights, self.offsets = fitted.coef_, fitted.predict(mean[None])[0] - fitted.coef_ @ mean
