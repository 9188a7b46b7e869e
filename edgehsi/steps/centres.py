import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from edgehsi.core.affine import Primitive
from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Classifier, Decision, Examples, squared_distances
from edgehsi.steps.primitives import SmallestDistance
from edgehsi.steps.sampling import at_most

_MAX_PIXELS = 50_000
_MAX_CLUSTERS = 1000
_MAX_ROUNDS = 40


class _NearestCentre(Classifier):
    score = measure = "distance"
    learned = {"centres": ("classes", "inputs")}
    centres: Floats
    max_distance: float | None

    def __post_init__(self) -> None:
        self.require(self.max_distance is None or self.max_distance > 0, "max_distance must be above 0")

    def decide(self, spectra: Floats) -> Decision:
        distances = np.sqrt(squared_distances(spectra, self.centres))
        nearest = distances.min(axis=1)
        return Decision(distances.argmin(axis=1), nearest, -distances, nearest > (self.max_distance or np.inf))

    def explain(self, class_scores: Floats) -> Floats:
        return -class_scores

    def lower(self) -> list[Primitive]:
        return [SmallestDistance(self.centres, self.max_distance or np.inf)]


@dataclass
class MinimumDistance(_NearestCentre):
    """The class whose mean is nearest. Beyond `max_distance`, a pixel gets label 0."""

    name = "mindist"
    max_distance: float | None = None

    def fit(self, examples: Examples) -> None:
        self.centres = examples.class_means()


class _Clustering(_NearestCentre):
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


@dataclass
class KMeans(_Clustering):
    """Find `k` clusters, without labels."""

    name = "kmeans"
    k: int = 8
    max_distance: float | None = None

    def fit(self, examples: Examples) -> None:
        self._keep(*self._k_means(examples))


@dataclass
class Isodata(_Clustering):
    """Find about `k` clusters, and at most twice that, without labels. A cluster whose deviation in some feature
    passes `split` is split, centres nearer than `merge` are merged, and one under `min_share` of the pixels goes.
    By default `split` is the data's largest deviation over the root of k, and `merge` equals it."""

    name = "isodata"
    k: int = 8
    split: float | None = None
    merge: float | None = None
    min_share: float = 0.005
    max_distance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require(self.split is None or self.split > 0, f"split must be above 0, but is {self.split}")
        self.require(self.merge is None or self.merge >= 0, f"merge must be 0 or more, but is {self.merge}")
        self.require(0 <= self.min_share < 1, f"min_share is a share from 0 to 1, but is {self.min_share}")

    def fit(self, examples: Examples) -> None:
        spectra, centres = self._k_means(examples)
        split = self.split or float(spectra.std(axis=0).max() / np.sqrt(self.k))
        merge = split if self.merge is None else self.merge
        for round_number in range(_MAX_ROUNDS):
            owners = squared_distances(spectra, centres).argmin(axis=1)
            clusters = sorted((spectra[owners == each] for each in np.unique(owners)), key=len, reverse=True)
            clusters = [each for each in clusters if len(each) >= self.min_share * len(spectra)] or clusters[:1]
            if round_number < _MAX_ROUNDS - 6:  # the last rounds let the centres settle
                clusters = _merged(clusters, merge) if round_number % 2 else self._split(clusters, split)
            before = centres
            centres = np.array([each.mean(axis=0) for each in clusters])
            if (
                round_number % 2
                and np.array_equal(before, centres)
                and len(self._split(clusters, split)) == len(clusters)
            ):
                break
        self._keep(spectra, centres)

    def _split(self, clusters: list[Floats], limit: float) -> list[Floats]:
        result: list[Floats] = []
        room = 2 * self.k - len(clusters)
        for cluster in clusters:
            deviations = cluster.std(axis=0)
            feature = cluster[:, deviations.argmax()]
            upper = feature > feature.mean()
            if room > 0 and deviations.max() > limit and 0 < upper.sum() < len(upper):
                result = [*result, cluster[upper], cluster[~upper]]
                room = room - 1
            else:
                result.append(cluster)
        return result


def _merged(clusters: list[Floats], limit: float) -> list[Floats]:
    """Nearest pairs first, and each cluster at most once."""
    centres = np.array([each.mean(axis=0) for each in clusters])
    one, other = np.triu_indices(len(clusters), 1)
    distances = np.sqrt(squared_distances(centres, centres)[one, other])
    left = dict(enumerate(clusters))
    result = []
    for pair in np.argsort(distances)[: np.count_nonzero(distances < limit)]:
        if one[pair] in left and other[pair] in left:
            result.append(np.vstack([left.pop(one[pair]), left.pop(other[pair])]))
    return [*left.values(), *result]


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
