from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Examples, squared_distances
from edgehsi.steps.clustering import Clustering

_MAX_ROUNDS = 40


@dataclass
class Isodata(Clustering):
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
