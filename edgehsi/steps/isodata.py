"""The `isodata` step: k-means clustering that also splits, merges and drops clusters."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Examples, squared_distances
from edgehsi.steps.clustering import Clustering

_MAX_ROUNDS = 40
_SETTLING_ROUNDS = 6  # the last rounds neither split nor merge, so that the centres settle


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
            is_merging_round = round_number % 2 == 1  # the others split
            clusters = self._assign(spectra, centres)
            if round_number < _MAX_ROUNDS - _SETTLING_ROUNDS:
                clusters = _merged(clusters, merge) if is_merging_round else self._split(clusters, split)

            previous = centres
            centres = np.array([each.mean(axis=0) for each in clusters])
            is_steady = is_merging_round and np.array_equal(previous, centres)
            if is_steady and len(self._split(clusters, split)) == len(clusters):
                break
        self._store_centres(spectra, centres)

    def _assign(self, spectra: Floats, centres: Floats) -> list[Floats]:
        """Group the spectra by nearest centre, largest group first. Those under `min_share` go, but one stays."""
        nearest = squared_distances(spectra, centres).argmin(axis=1)
        clusters = [spectra[nearest == centre] for centre in np.unique(nearest)]
        clusters.sort(key=len, reverse=True)
        large_enough = [each for each in clusters if len(each) >= self.min_share * len(spectra)]
        return large_enough or clusters[:1]

    def _split(self, clusters: list[Floats], limit: float) -> list[Floats]:
        """Cut each cluster whose widest feature deviates beyond `limit` at that feature's mean, up to 2k clusters."""
        result: list[Floats] = []
        room = 2 * self.k - len(clusters)
        for cluster in clusters:
            deviations = cluster.std(axis=0)
            feature = cluster[:, deviations.argmax()]
            upper = feature > feature.mean()
            if room > 0 and deviations.max() > limit and 0 < upper.sum() < len(upper):
                result += [cluster[upper], cluster[~upper]]
                room -= 1
            else:
                result.append(cluster)
        return result


def _merged(clusters: list[Floats], limit: float) -> list[Floats]:
    """Merge clusters whose centres are nearer than `limit`: nearest pairs first, and each cluster at most once."""
    centres = np.array([each.mean(axis=0) for each in clusters])
    one, other = np.triu_indices(len(clusters), 1)
    distances = np.sqrt(squared_distances(centres, centres)[one, other])
    near_pairs = np.argsort(distances)[: np.count_nonzero(distances < limit)]

    unmerged = dict(enumerate(clusters))
    merged = []
    for pair in near_pairs:
        if one[pair] in unmerged and other[pair] in unmerged:
            merged.append(np.vstack([unmerged.pop(one[pair]), unmerged.pop(other[pair])]))
    return [*unmerged.values(), *merged]
