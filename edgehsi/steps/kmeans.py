"""The `kmeans` step: k-means clustering."""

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
        spectra, centres = self._k_means(examples)
        self._store_centres(spectra, centres)
