from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Primitive
from edgehsi.core.arrays import Floats, Indices, Mask
from edgehsi.core.line import Flag
from edgehsi.steps.base import Examples, Filter, squared_distances
from edgehsi.steps.clustering import k_means
from edgehsi.steps.primitives import Novelty
from edgehsi.steps.projection import principal_axes
from edgehsi.steps.sampling import at_most

_MAX_PIXELS = 20_000
_FOLDS = 5
_PRIOR_PIXELS = 3
_MAX_DIRECTIONS = 16
_MAX_CENTRES_A_CLASS = 16
_PIXELS_A_CENTRE = 4


@dataclass
class Reject(Filter):
    """None of these: label 0 for a pixel unlike every class, and for a share `rate` of the pixels that are of one.
    It judges the features where it stands. Written last, it goes before the classifier and its pca or mnf."""

    name = "reject"
    reason = Flag.REJECTED
    learned = {
        "mean": ("inputs",),
        "basis": ("directions", "inputs"),
        "centres": ("centres", "directions"),
        "limits": ("centres",),
    }
    rate: float = 0.05

    def __post_init__(self) -> None:
        self.require(0 < self.rate < 1, f"rate is a share between 0 and 1, but is {self.rate}")

    def fit(self, examples: Examples) -> None:
        """The limits come from pixels that were held out, because those that shaped the centres lie too near them.

        Each class's limit is a multiple of its usual distance, so that a noisy class does not loosen the others.
        """
        examples = at_most(examples, max(_MAX_PIXELS, examples.classes))
        folds = examples.folds(_FOLDS)
        testable = examples.counts[examples.targets] > 1
        self.require(
            testable.sum() >= 10, "it needs several spectra of each class. With a library, use sam(max_angle=...)"
        )
        to_class = np.zeros((len(folds), examples.classes), np.float64)
        for fold in np.unique(folds[testable]):
            held = (folds == fold) & testable
            novelty, first_centres = self._describe(examples.take(~held))
            to_class[held] = np.minimum.reduceat(_distances(novelty, examples.spectra[held]), first_centres, axis=1)
        to_class = to_class[testable]
        targets = examples.targets[testable]
        own = np.log(to_class[np.arange(len(targets)), targets] + 1e-9 * to_class.mean())
        # Geometric means, in which a class with few pixels leans on the others.
        sums = np.bincount(targets, own, examples.classes)
        counts = np.bincount(targets, minlength=examples.classes)
        usual = np.exp((sums + _PRIOR_PIXELS * own.mean()) / (counts + _PRIOR_PIXELS))
        multiples = np.sort((to_class / usual).min(axis=1))
        rank = min(int(np.ceil((len(multiples) + 1) * (1 - self.rate))), len(multiples))
        fitted, first_centres = self._describe(examples)
        self.mean = fitted.mean
        self.basis = fitted.basis
        self.centres = fitted.centres
        self.limits = np.repeat(usual * multiples[rank - 1], np.diff(first_centres, append=len(self.centres)))

    def _describe(self, examples: Examples) -> tuple[Novelty, Indices]:
        """Also returns each class's first centre. The centres lie in a few main directions, which makes them cheap."""
        self.require_variety(examples)
        mean = examples.spectra.mean(axis=0)
        basis = principal_axes(examples.spectra - mean)[1][:_MAX_DIRECTIONS]
        coordinates = (examples.spectra - mean) @ basis.T
        centres = []
        for target, count in enumerate(examples.counts):
            own = coordinates[examples.targets == target]
            wanted = min(count // _PIXELS_A_CENTRE, _MAX_CENTRES_A_CLASS)
            centres.append(k_means(own, wanted) if wanted > 1 else own.mean(axis=0, keepdims=True))
        return Novelty(mean, basis, np.vstack(centres), np.zeros(0)), np.cumsum([0, *map(len, centres[:-1])])

    def _novelty(self) -> Novelty:
        return Novelty(self.mean, self.basis, self.centres, self.limits)

    def excludes(self, spectra: Floats) -> Mask:
        return np.asarray(~(_distances(self._novelty(), spectra) <= self.limits).any(axis=1))

    def lower(self) -> list[Primitive]:
        return [self._novelty()]


def _distances(novelty: Novelty, spectra: Floats) -> Floats:
    """(pixels, centres), squared."""
    centred = spectra - novelty.mean
    coordinates = centred @ novelty.basis.T
    within = squared_distances(coordinates, novelty.centres)
    return np.asarray(within + np.square(centred - coordinates @ novelty.basis).sum(axis=1)[:, None])
