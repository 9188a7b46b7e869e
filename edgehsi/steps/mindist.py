"""The `mindist` step: the minimum-distance classifier."""

from dataclasses import dataclass

from edgehsi.steps.base import Examples
from edgehsi.steps.nearest_centre import NearestCentre


@dataclass
class MinimumDistance(NearestCentre):
    """The class whose mean is nearest. Beyond `max_distance`, a pixel gets label 0."""

    name = "mindist"
    max_distance: float | None = None

    def fit(self, examples: Examples) -> None:
        self.centres = examples.class_means()
