"""Repeatable k-means, and the base of the steps that find their own classes: `kmeans` and `isodata`."""

import warnings
from functools import cache
from typing import Any

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Examples, squared_distances
from edgehsi.steps.nearest_centre import NearestCentre
from edgehsi.steps.sampling import subsample

_MAX_PIXELS = 50_000
_MAX_CLUSTERS = 1000


class Clustering(NearestCentre):
    """A classifier that needs no labels, because its classes are about `k` clusters of the training pixels."""

    needs_labels = False
    k: int

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require(1 <= self.k <= _MAX_CLUSTERS, f"k must be from 1 to {_MAX_CLUSTERS}, but is {self.k}")

    def _k_means(self, examples: Examples) -> tuple[Floats, Floats]:
        """Cluster a sample of the training pixels. Returns that sample and the centres."""
        spectra = subsample(examples, _MAX_PIXELS, self.name).spectra
        return spectra, k_means(spectra, self.k, tries=4)

    def _store_centres(self, spectra: Floats, centres: Floats) -> None:
        """Set `centres` to those that are nearest to any of the spectra, with the largest cluster first."""
        nearest = squared_distances(spectra, centres).argmin(axis=1)
        sizes = np.bincount(nearest)
        largest_first = np.argsort(-sizes, kind="stable")
        self.centres = centres[largest_first[: np.count_nonzero(sizes)]]


@cache
def _thread_pools() -> Any:
    """Return the controller of native thread pools. It is cached, because finding the pools is slow."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def k_means(spectra: Floats, count: int, tries: int = 1) -> Floats:
    """Return `count` cluster centres as rows, or one for each spectrum if those are fewer.

    The result is the best of `tries` starts, and is the same on every run.
    """
    from sklearn.cluster import KMeans

    count = min(count, len(spectra))
    # The warning is of fewer distinct pixels than clusters. Threads make small fits slow, and results vary.
    with warnings.catch_warnings(action="ignore"), _thread_pools().limit(limits=1):
        fitted = KMeans(count, n_init=tries, random_state=0).fit(spectra)
    return np.asarray(fitted.cluster_centers_)
