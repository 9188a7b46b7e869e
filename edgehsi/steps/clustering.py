import warnings
from functools import cache
from typing import Any

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Examples, squared_distances
from edgehsi.steps.nearest_centre import NearestCentre
from edgehsi.steps.sampling import at_most

_MAX_PIXELS = 50_000
_MAX_CLUSTERS = 1000


class Clustering(NearestCentre):
    needs_labels = False
    k: int

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require(1 <= self.k <= _MAX_CLUSTERS, f"k must be from 1 to {_MAX_CLUSTERS}, but is {self.k}")

    def _k_means(self, examples: Examples) -> tuple[Floats, Floats]:
        """The pixels that are used, and their centres."""
        spectra = at_most(examples, _MAX_PIXELS, self.name).spectra
        return spectra, k_means(spectra, self.k, tries=4)

    def _keep(self, spectra: Floats, centres: Floats) -> None:
        """The largest cluster comes first."""
        sizes = np.bincount(squared_distances(spectra, centres).argmin(axis=1))
        self.centres = centres[np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]]


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def k_means(spectra: Floats, count: int, tries: int = 1) -> Floats:
    from sklearn.cluster import KMeans as Clusters

    count = min(count, len(spectra))
    # The warning is of fewer distinct pixels than clusters. Threads make small fits slow, and results vary.
    with warnings.catch_warnings(action="ignore"), _thread_pools().limit(limits=1):
        return np.asarray(Clusters(count, n_init=tries, random_state=0).fit(spectra).cluster_centers_)
