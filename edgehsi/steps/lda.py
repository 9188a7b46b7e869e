"""The `lda` step: linear discriminant analysis."""

import warnings
from dataclasses import dataclass
from typing import Literal

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Examples, probabilities
from edgehsi.steps.discriminant import Discriminant


@dataclass
class LinearDiscriminant(Discriminant):
    """scikit-learn's linear discriminant. `shrinkage`, from 0 to 1 or auto, steadies it when pixels are few."""

    name = "lda"
    score = measure = "probability"
    shrinkage: float | Literal["auto"] | None = None

    def __post_init__(self) -> None:
        if self.shrinkage is not None and self.shrinkage != "auto":
            self.require(0 <= float(self.shrinkage) <= 1, "shrinkage is from 0 to 1")

    def fit(self, examples: Examples) -> None:
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        self.require(examples.classes > 1, "it needs at least 2 classes, but there is 1")
        self.require_variety_in_a_class(examples)
        with warnings.catch_warnings(action="ignore"):  # of classes with one pixel, which add no scatter
            solver = "lsqr" if self.shrinkage else "svd"
            fitted = LinearDiscriminantAnalysis(solver, self.shrinkage or None).fit(examples.spectra, examples.targets)
        weights = fitted.coef_
        offsets = fitted.intercept_
        if examples.classes == 2:  # scikit-learn gives one function, for the second class against the first
            weights = np.vstack([0 * weights, weights])
            offsets = np.append(0, offsets)
        self.weights = weights - weights.mean(axis=0)
        self.offsets = offsets - offsets.mean()

    def explain(self, class_scores: Floats) -> Floats:
        return probabilities(class_scores)
