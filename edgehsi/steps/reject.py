"""The `reject` step: novelty detection, for pixels of a material that the model was not trained on.

Each class is described by a few k-means centres. A pixel is rejected if it is beyond the limit of every centre.
"""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Primitive
from edgehsi.core.arrays import Floats, Indices, Mask
from edgehsi.core.line import Flag
from edgehsi.steps.base import Examples, Filter, squared_distances
from edgehsi.steps.clustering import k_means
from edgehsi.steps.primitives import Novelty
from edgehsi.steps.projection import principal_axes
from edgehsi.steps.sampling import subsample

_MAX_PIXELS = 20_000
_MIN_HELD_OUT_PIXELS = 10
_FOLDS = 5
_PRIOR_PIXELS = 3  # the weight of all classes together in each class's usual distance
_MAX_DIRECTIONS = 16
_MAX_CENTRES_PER_CLASS = 16
_PIXELS_PER_CENTRE = 4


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
        """Find each class's centres, and the limits that reject a share `rate` of the pixels.

        The limits come from pixels that were held out, because those that shaped the centres lie too near them.
        Each class's limit is a multiple of its usual distance, so that a noisy class does not loosen the others.
        """
        examples = subsample(examples, max(_MAX_PIXELS, examples.classes))
        to_class, targets = self._held_out_distances(examples)
        usual = _usual_distances(to_class, targets)
        multiples = np.sort((to_class / usual).min(axis=1))
        rank = min(int(np.ceil((len(multiples) + 1) * (1 - self.rate))), len(multiples))
        class_limits = usual * multiples[rank - 1]

        fitted, first_centres = self._find_centres(examples)
        self.mean = fitted.mean
        self.basis = fitted.basis
        self.centres = fitted.centres
        centres_in_class = np.diff(first_centres, append=len(self.centres))
        self.limits = np.repeat(class_limits, centres_in_class)

    def _held_out_distances(self, examples: Examples) -> tuple[Floats, Indices]:
        """Cross-validate each pixel's squared distance to the nearest centre of each class.

        Returns those, (pixels, classes), and the pixels' targets. A pixel that is alone in its class is left out.
        """
        folds = examples.folds(_FOLDS)
        testable = examples.counts[examples.targets] > 1
        self.require(
            testable.sum() >= _MIN_HELD_OUT_PIXELS,
            "it needs several spectra of each class. With a library, use sam(max_angle=...)",
        )
        to_class = np.zeros((len(folds), examples.classes), np.float64)
        for fold in np.unique(folds[testable]):
            held = (folds == fold) & testable
            novelty, first_centres = self._find_centres(examples.take(~held))
            to_centre = _distances(novelty, examples.spectra[held])
            to_class[held] = np.minimum.reduceat(to_centre, first_centres, axis=1)
        return to_class[testable], examples.targets[testable]

    def _find_centres(self, examples: Examples) -> tuple[Novelty, Indices]:
        """Return the centres of all classes, without limits, and the index of each class's first centre.

        The centres lie in a few main directions, which makes them cheap.
        """
        self.require_variety(examples)
        mean = examples.spectra.mean(axis=0)
        _, axes = principal_axes(examples.spectra - mean)
        basis = axes[:_MAX_DIRECTIONS]
        coordinates = (examples.spectra - mean) @ basis.T

        centres = []
        for target, count in enumerate(examples.counts):
            own = coordinates[examples.targets == target]
            wanted = min(count // _PIXELS_PER_CENTRE, _MAX_CENTRES_PER_CLASS)
            centres.append(k_means(own, wanted) if wanted > 1 else own.mean(axis=0, keepdims=True))
        first_centres = np.cumsum([0, *map(len, centres[:-1])])
        return Novelty(mean, basis, np.vstack(centres), limits=np.zeros(0)), first_centres

    def _novelty(self) -> Novelty:
        return Novelty(self.mean, self.basis, self.centres, self.limits)

    def excludes(self, spectra: Floats) -> Mask:
        is_near = _distances(self._novelty(), spectra) <= self.limits
        return np.asarray(~is_near.any(axis=1))

    def lower(self) -> list[Primitive]:
        return [self._novelty()]


def _distances(novelty: Novelty, spectra: Floats) -> Floats:
    """Return the squared distances, (pixels, centres): the part within the basis plus the part outside it."""
    centred = spectra - novelty.mean
    coordinates = centred @ novelty.basis.T
    within = squared_distances(coordinates, novelty.centres)
    outside = np.square(centred - coordinates @ novelty.basis).sum(axis=1)
    return np.asarray(within + outside[:, None])


def _usual_distances(to_class: Floats, targets: Indices) -> Floats:
    """Return each class's geometric mean of its own pixels' distances. A class with few pixels leans on the others."""
    pixels, classes = to_class.shape
    logarithms = np.log(to_class[np.arange(pixels), targets] + 1e-9 * to_class.mean())
    sums = np.bincount(targets, weights=logarithms, minlength=classes)
    counts = np.bincount(targets, minlength=classes)
    return np.asarray(np.exp((sums + _PRIOR_PIXELS * logarithms.mean()) / (counts + _PRIOR_PIXELS)))
