"""What steps lower themselves to, besides `Affine`. `engine.lowering` has kernels for these, and knows no step.

A deciding primitive ends a chain. It gives a choice, a score, and one row of class_scores for each class.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Residual(Affine):
    """What a few orthonormal rows leave out. As a matrix it folds, and alone it has a cheaper kernel."""

    basis: Floats

    @classmethod
    def of(cls, basis: Floats) -> "Residual":
        plain = Affine.dense(np.eye(basis.shape[1]) - basis.T @ basis)
        return cls(plain.inputs, plain.starts, plain.taps, plain.offset, basis)

    @property
    def cost(self) -> int:
        return self.inputs * (2 * len(self.basis) + 8)


@dataclass(frozen=True)
class Computed(Primitive):
    """Keeps the maps on either side apart, where centring first saves digits that their product would cancel."""


@dataclass(frozen=True)
class Normalise(Primitive):
    """Each pixel over its own norm. "standard" and "range" first take off the mean or the minimum."""

    norm: Literal["standard", "l2", "l1", "max", "range"]


@dataclass(frozen=True, eq=False)
class Rescale(Primitive):
    """(x - shift @ x) / (divisor @ x)"""

    shift: Floats
    divisor: Floats


@dataclass(frozen=True)
class Absorbance(Primitive):
    """-log10(max(x, floor))"""

    floor: float


@dataclass(frozen=True)
class Rectify(Primitive):
    """max(x, 0)"""


@dataclass(frozen=True)
class Power(Primitive):
    degree: int


@dataclass(frozen=True, eq=False)
class OverHull(Primitive):
    """Each pixel over its upper convex hull."""

    order: Indices
    positions: Floats
    """Of the bands in that order, strictly rising."""


@dataclass(frozen=True, eq=False)
class Shift(Primitive):
    """Each band is read `shifts(column) * steps[band]` bands further on, by linear interpolation within its run."""

    shifts: Callable[[Floats], Floats]
    """From positions across the slit, 0 to 1."""
    steps: Floats
    segments: tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Gate(Primitive):
    """Masks a pixel unless the first output of `ratio` over its second is within limits. The features pass."""

    ratio: Affine
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Novelty(Primitive):
    """Rejects a pixel that is far from all centres. The features pass.

    A centre lies at mean + centre @ basis, and has its own limit for the squared distance.
    """

    mean: Floats
    basis: Floats
    centres: Floats
    limits: Floats


@dataclass(frozen=True, eq=False)
class RadialBasis(Primitive):
    """exp(-gamma |x - c|**2) for each centre c, or that less 1."""

    centres: Floats
    gamma: float
    less_one: bool = False


@dataclass(frozen=True, eq=False)
class LogDensities(Primitive):
    """For each class, its constant less half the sum of squares of its equal share of the inputs."""

    constants: Floats


@dataclass(frozen=True, eq=False)
class NeighbourVotes(Primitive):
    """The share of each class among the `k` smallest inputs."""

    owners: Indices
    classes: int
    k: int


@dataclass(frozen=True, eq=False)
class Trees(Primitive):
    """The mean over trees of the class shares in a pixel's leaf.

    A node with a child goes there if its feature is at most its threshold, and otherwise to the node after that.
    Node n holds the shares from `starts[n]` to `starts[n + 1]`.
    """

    roots: Indices
    children: Indices
    features: Indices
    thresholds: Floats
    starts: Indices
    owners: Indices
    shares: Floats
    classes: int


@dataclass(frozen=True)
class Largest(Primitive):
    """Decides for the largest input. The score is that input or, from logarithms, its probability."""

    logarithms: bool


@dataclass(frozen=True, eq=False)
class SmallestAngle(Primitive):
    """Decides for the direction nearest in angle. The score is that angle, and the class_scores the cosines."""

    directions: Floats
    max_angle: float = np.inf


@dataclass(frozen=True, eq=False)
class SmallestDistance(Primitive):
    """Decides for the nearest centre. The score is that distance, and the class_scores the negated distances."""

    centres: Floats
    max_distance: float = np.inf


@dataclass(frozen=True)
class Vote(Primitive):
    """Decides one against one. The score is the winner's narrowest margin, and the class_scores the votes.

    The inputs are the lower class's margin for each pair. With `in_halves`, each class has an input for each candidate
    instead, and the two of a pair sum to its margin.
    """

    classes: int
    in_halves: bool
