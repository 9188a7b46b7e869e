"""The `plsda` step: partial least squares discriminant analysis."""

import warnings
from dataclasses import dataclass

import numpy as np

from edgehsi.steps.base import Examples
from edgehsi.steps.discriminant import Discriminant
from edgehsi.steps.projection import principal_axes
from edgehsi.steps.sampling import subsample

_MAX_VALUES = 20_000_000  # in the training spectra and their class memberships together


@dataclass
class PartialLeastSquares(Discriminant):
    """Partial least squares regression on class membership, with `components` latent variables."""

    name = "plsda"
    score = measure = "membership"
    components: int = 10

    def __post_init__(self) -> None:
        self.require(self.components >= 1, f"components must be at least 1, but is {self.components}")

    def fit(self, examples: Examples) -> None:
        from sklearn.cross_decomposition import PLSRegression

        self.require(examples.classes > 1, "it needs at least 2 classes, but there is 1")
        examples = subsample(examples, _MAX_VALUES // (examples.classes + self.bands.count), self.name)
        self.require_variety(examples)

        mean = examples.spectra.mean(axis=0)
        variances, _ = principal_axes(examples.spectra - mean)
        rank = len(variances)
        membership = np.eye(examples.classes)[examples.targets]
        with warnings.catch_warnings(action="ignore"):  # of a fit that is complete before the last component
            fitted = PLSRegression(min(self.components, rank), scale=False).fit(examples.spectra, membership)
        self.weights = fitted.coef_
        self.offsets = fitted.predict(mean[None])[0] - fitted.coef_ @ mean
