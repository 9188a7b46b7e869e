"""The base of the classifiers that choose the nearest centre: `mindist`, `kmeans` and `isodata`."""

import numpy as np

from edgehsi.core.affine import Primitive
from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Classifier, Decision, squared_distances
from edgehsi.steps.primitives import SmallestDistance


class NearestCentre(Classifier):
    """A classifier with one centre for each class, which a subclass's `fit` sets.

    A pixel gets the class of the nearest centre, or is rejected if that is beyond `max_distance`. The class scores are
    the negated distances.
    """

    score = measure = "distance"
    learned = {"centres": ("classes", "inputs")}
    centres: Floats
    max_distance: float | None

    def __post_init__(self) -> None:
        self.require(self.max_distance is None or self.max_distance > 0, "max_distance must be above 0")

    def decide(self, spectra: Floats) -> Decision:
        distances = np.sqrt(squared_distances(spectra, self.centres))
        nearest = distances.min(axis=1)
        rejected = nearest > (self.max_distance or np.inf)
        return Decision(distances.argmin(axis=1), nearest, -distances, rejected)

    def explain(self, class_scores: Floats) -> Floats:
        return -class_scores

    def lower(self) -> list[Primitive]:
        return [SmallestDistance(self.centres, self.max_distance or np.inf)]
