"""A Mahalanobis distance that is cheap enough for every pixel, and limits for it.

The few main directions of the data are whitened by the covariance within the classes. What is left is taken as noise of
one size in all directions, as in probabilistic PCA. That costs a fraction of a full covariance, and needs fewer pixels.
"""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Examples, squared_distances
from edgehsi.steps.primitives import Novelty
from edgehsi.steps.projection import principal_axes

_MIN_VARIANCE_SHARE = 1e-7  # of the variance of all pixels, so that float32 can still resolve the distance
_MIN_BEYOND = 5  # so many held-out distances must lie beyond a limit for it to be read off them
_TAIL_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Spread:
    """How pixels scatter around the means of their classes."""

    mean: Floats
    basis: Floats
    """The main directions of all the pixels, as orthonormal rows."""
    coordinates: Floats
    """Those of each pixel, (pixels, directions)."""
    covariance: Floats
    """That of the coordinates within the classes."""
    rest_variance: float
    """The variance in each direction outside the basis."""
    mean_variance: float
    """The variance within the classes, averaged over all directions."""

    @classmethod
    def of(cls, examples: Examples, directions: int) -> "Spread":
        """Measure it, with at most so many directions. The pixels must not all be the same."""
        pixels, features = examples.spectra.shape
        mean = examples.spectra.mean(axis=0)
        centred = examples.spectra - mean
        variances, axes = principal_axes(centred)
        basis = axes[: min(directions, max(pixels // 3, 1))]  # leaves pixels enough to measure the rest
        coordinates = centred @ basis.T

        means = Examples(coordinates, examples.targets, examples.classes).class_means()
        within = coordinates - means[examples.targets]
        covariance = within.T @ within / pixels
        rest = float(variances[len(basis) :].sum())
        floor = _MIN_VARIANCE_SHARE * float(variances.sum())
        rest_variance = rest / max(features - len(basis), 1)
        return cls(
            mean, basis, coordinates, covariance, rest_variance, max(covariance.trace() + rest, floor) / features
        )

    def whitening(self, shrinkage: float) -> tuple[Floats, float]:
        """Return a `Novelty.whitening`, and the variance that a direction then has.

        `shrinkage`, above 0 and at most 1, blends the covariance with a sphere. With 1 the distance is Euclidean.
        """
        variances, directions = np.linalg.eigh(self.covariance)
        sphere = shrinkage * self.mean_variance
        variances = (1 - shrinkage) * np.maximum(variances, 0) + sphere
        rest_variance = (1 - shrinkage) * self.rest_variance + sphere
        return (directions * np.sqrt(rest_variance / variances)).T, rest_variance


def distances_to_centres(novelty: Novelty, spectra: Floats) -> Floats:
    """Return the squared distances, (pixels, centres). This is the reference implementation of `Novelty`."""
    centred = spectra - novelty.mean
    coordinates = centred @ novelty.basis.T
    outside = np.square(centred - coordinates @ novelty.basis).sum(axis=1)
    if novelty.whitening is not None:
        coordinates = coordinates @ novelty.whitening.T
    return np.asarray(squared_distances(coordinates, novelty.centres) + outside[:, None])


def limit_for(distances: Floats, rate: float) -> float:
    """Return the limit that a share `rate` of new distances will pass, given those of held-out pixels.

    Where too few of these would lie beyond it, their tail is extended by a power law, with Hill's estimate.
    """
    ordered = np.sort(distances)
    count = len(ordered)
    tail = max(_MIN_BEYOND, min(int(_TAIL_SHARE * count), 10 * _MIN_BEYOND))
    start = ordered[-tail - 1] if count > tail else 0
    if rate * count >= _MIN_BEYOND or start <= 0 or rate * count >= tail:
        return float(ordered[min(int(np.ceil((count + 1) * (1 - rate))), count) - 1])
    exponent = np.log(ordered[-tail:] / start).mean()
    return float(start * (tail / count / rate) ** exponent)
