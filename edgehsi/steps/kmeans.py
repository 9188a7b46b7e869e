from dataclasses import dataclass

from edgehsi.steps.base import Examples
from edgehsi.steps.clustering import Clustering


@dataclass
class KMeans(Clustering):
    """Find `k` clusters, without labels."""

    name = "kmeans"
    k: int = 8
    max_distance: float | None = None

    def fit(self, examples: Examples) -> None:
        self._keep(*self._k_means(examples))
