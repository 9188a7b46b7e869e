"""The `knn` step: the k-nearest-neighbours classifier."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Classifier, Decision, Examples, largest, squared_distances
from edgehsi.steps.primitives import FoldBarrier, Largest, NeighbourVotes
from edgehsi.steps.sampling import subsample

_MAX_PIXELS = 10_000


@dataclass
class NearestNeighbours(Classifier):
    """The commonest class among the `k` nearest training pixels."""

    name = "knn"
    score = measure = "share"
    learned = {"pixels": ("pixels", "inputs"), "owners": ("pixels",), "counts": ("classes",)}
    k: int = 5

    def __post_init__(self) -> None:
        self.require(1 <= self.k <= 255, f"k must be from 1 to 255, but is {self.k}")

    def fit(self, examples: Examples) -> None:
        examples = subsample(examples, max(_MAX_PIXELS, examples.classes), self.name)
        # In random order, the kernel's list of the nearest so far soon stops changing.
        examples = examples.take(np.random.default_rng(0).permutation(len(examples.targets)))
        self.pixels = examples.spectra
        self.owners = examples.targets
        self.counts = examples.counts

    def decide(self, spectra: Floats) -> Decision:
        k = min(self.k, len(self.pixels))
        distances = squared_distances(spectra, self.pixels)
        distances += 1e-13 * distances.mean(axis=1, keepdims=True) * np.arange(len(self.pixels))  # ties go to the first
        nearest = np.argpartition(distances, k - 1, axis=1)[:, :k]

        votes = np.zeros((len(spectra), len(self.counts)))
        rows = np.arange(len(spectra))[:, None]
        np.add.at(votes, (rows, self.owners[nearest]), 1)
        return largest(votes / k, logarithms=False)

    def lower(self) -> list[Primitive]:
        self.require(np.array_equal(np.bincount(self.owners), self.counts), "its pixels do not match its classes")
        middle = self.pixels.mean(axis=0)
        pixels = self.pixels - middle
        centring = Affine.identity(len(middle)).shifted(-middle)
        distances = Affine.dense(-2 * pixels, np.square(pixels).sum(axis=1))  # less |x|**2, which all share
        votes = NeighbourVotes(self.owners, len(self.counts), min(self.k, len(pixels)))
        return [centring, FoldBarrier(), distances, votes, Largest(logarithms=False)]
