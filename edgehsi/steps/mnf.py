"""The `mnf` step: the minimum noise fraction transform."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Examples
from edgehsi.steps.projection import Projection, with_fixed_signs

_ENOUGH_DIFFERENCES = 100_000
_RIDGE = 1e-9


@dataclass
class MinimumNoiseFraction(Projection):
    """The `components` directions with the best ratio of signal to noise, scaled so that their noise is 1.
    Noise is estimated from neighbouring pixels or, in a table, from successive spectra of a class."""

    name = "mnf"
    components: int = 20

    def connect(self, bands: Bands) -> None:
        super().connect(bands)
        self.require(1 <= self.components <= bands.count, f"{self.components} components cannot come from {bands}")

    def fit(self, examples: Examples) -> None:
        self.require_variety(examples)
        self.mean = examples.spectra.mean(axis=0)
        centred = examples.spectra - self.mean
        signal = centred.T @ centred / (len(centred) - 1)
        self.axes = noise_fractions(signal, self._noise(examples))[: self.components]

    def _noise(self, examples: Examples) -> Floats:
        """Estimate the noise covariance from neighbours in a line or, failing that, successive spectra of a class."""
        scatter = np.zeros((self.bands.count, self.bands.count))
        count = 0
        patches = examples.patches() if examples.patches else ()
        for patch in patches:
            both_valid = patch.valid[:, 1:] & patch.valid[:, :-1]
            differences = np.diff(patch.values, axis=1)[both_valid]
            scatter = scatter + differences.T @ differences
            count += len(differences)
            if count >= _ENOUGH_DIFFERENCES:
                break

        if not count:
            order = np.argsort(examples.targets, kind="stable")
            same_class = np.diff(examples.targets[order]) == 0
            differences = np.diff(examples.spectra[order], axis=0)[same_class]
            scatter = differences.T @ differences
            count = len(differences)
        self.require(count > 1, "it needs several spectra of a class to estimate their noise. Use pca")

        # With few differences some directions look free of noise, so the estimate leans towards independent bands.
        shrinkage = self.bands.count / (self.bands.count + count) if count < 5 * self.bands.count else 0
        shrunk = (1 - shrinkage) * scatter + shrinkage * np.diag(scatter.diagonal())
        return np.asarray(shrunk / (2 * count))  # a difference holds the noise of two pixels


def noise_fractions(signal: Floats, noise: Floats) -> Floats:
    """Return the MNF directions as rows, by falling ratio of signal to noise, from those two covariances."""
    variances, directions = np.linalg.eigh(noise)
    ridge = _RIDGE * (signal + noise).trace() / len(signal)  # keeps float32's rounding below the noise
    whitening = directions / np.sqrt(np.maximum(variances, 0) + ridge)
    rotation = np.linalg.eigh(whitening.T @ signal @ whitening).eigenvectors
    return with_fixed_signs((whitening @ rotation).T[::-1])
