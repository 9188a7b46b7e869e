"""The `maxlik` step: the Gaussian maximum-likelihood classifier."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Classifier, Decision, Examples, largest, probabilities
from edgehsi.steps.primitives import FoldBarrier, Largest, LogDensities

_MAX_WEIGHTS = 20_000_000
_RIDGE = 1e-9


@dataclass
class MaximumLikelihood(Classifier):
    """A Gaussian for each class, all equally likely. `shrinkage` blends each covariance with the pooled one, which
    also happens for a class with no more pixels than features. Put pca or mnf before it."""

    name = "maxlik"
    score = measure = "probability"
    learned = {"means": ("classes", "inputs"), "whitening": ("classes", "inputs", "inputs")}
    shrinkage: float = 0.0

    def __post_init__(self) -> None:
        self.require(0 <= self.shrinkage <= 1, f"shrinkage is from 0 to 1, but is {self.shrinkage}")

    def fit(self, examples: Examples) -> None:
        features = self.bands.count
        self.require(
            examples.classes * features**2 <= _MAX_WEIGHTS, f"{features} features are too many. Put pca before it"
        )
        self.require_variety_in_a_class(examples)

        self.means = examples.class_means()
        within = examples.spectra - self.means[examples.targets]
        degrees_of_freedom = len(within) - examples.classes
        pooled = within.T @ within / degrees_of_freedom
        if degrees_of_freedom <= features:  # too few pixels even to pool, so lean towards a sphere
            pooled = (pooled + np.eye(features) * pooled.trace() / features) / 2
        ridge = _RIDGE * examples.spectra.var(axis=0).mean() * np.eye(features)

        # A class's whitening is the inverse of its covariance's Cholesky factor.
        factors = []
        for target, count in enumerate(examples.counts):
            residuals = within[examples.targets == target]
            min_blend = features / (features + count - 1) if count <= features + 1 else 0
            blend = max(self.shrinkage, min_blend)
            covariance = (1 - blend) * residuals.T @ residuals / max(count - 1, 1) + blend * pooled + ridge
            factors.append(np.tril(np.linalg.inv(np.linalg.cholesky(covariance))))
        self.whitening = np.array(factors)

    def _constants(self) -> Floats:
        """Return the logarithm of each Gaussian's normalising factor, less their mean."""
        constants: Floats = np.log(self.whitening.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return constants - float(constants.mean())

    def decide(self, spectra: Floats) -> Decision:
        pairs = zip(self.means, self.whitening, strict=True)
        squares = np.column_stack([np.square((spectra - mean) @ factor.T).sum(axis=1) for mean, factor in pairs])
        return largest(self._constants() - squares / 2, logarithms=True)

    def explain(self, class_scores: Floats) -> Floats:
        return probabilities(class_scores)

    def lower(self) -> list[Primitive]:
        middle = self.means.mean(axis=0)
        offsets = -np.einsum("cij,cj->ci", self.whitening, self.means - middle)
        whitened = Affine.dense(self.whitening.reshape(-1, len(middle)), offsets.ravel())
        centring = Affine.identity(len(middle)).shifted(-middle)
        return [centring, FoldBarrier(), whitened, LogDensities(self._constants()), Largest(logarithms=True)]
