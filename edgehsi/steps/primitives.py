"""The operations that steps lower themselves to, besides `Affine`.

A primitive is only data. `engine.lowering` has kernels for these, and knows no step. In the formulas, x is one pixel's
features. A deciding primitive ends a chain: it gives a choice, a score, and one row of class scores for each class.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Floats, Indices
from edgehsi.core.line import Flag


@dataclass(frozen=True, eq=False)
class Residual(Affine):
    """The affine map that removes from x its projection onto a few orthonormal rows, `basis`.

    As a matrix it can be folded into neighbouring maps, and alone it has a cheaper kernel.
    """

    basis: Floats

    @classmethod
    def of(cls, basis: Floats) -> "Residual":
        """Build the map from orthonormal rows, (directions, inputs)."""
        dense = Affine.dense(np.eye(basis.shape[1]) - basis.T @ basis)
        return cls(dense.inputs, dense.starts, dense.taps, dense.offset, basis)

    @property
    def cost(self) -> int:
        """The cost of its own kernel, in multiplications a pixel."""
        return self.inputs * (2 * len(self.basis) + 8)


@dataclass(frozen=True)
class FoldBarrier(Primitive):
    """A barrier that keeps the affine maps on either side from being folded into one.

    It is for where centring first saves digits that their product would cancel.
    """


@dataclass(frozen=True)
class Normalise(Primitive):
    """Divides each pixel by its own norm. "standard" and "range" first subtract the mean or the minimum."""

    norm: Literal["standard", "l2", "l1", "max", "range"]


@dataclass(frozen=True, eq=False)
class Rescale(Primitive):
    """Computes (x - shift @ x) / (divisor @ x)."""

    shift: Floats
    divisor: Floats


@dataclass(frozen=True)
class Absorbance(Primitive):
    """Computes -log10(max(x, floor))."""

    floor: float


@dataclass(frozen=True)
class Rectify(Primitive):
    """Computes max(x, 0)."""


@dataclass(frozen=True)
class Power(Primitive):
    """Computes x ** degree."""

    degree: int


@dataclass(frozen=True, eq=False)
class DivideByHull(Primitive):
    """Divides each pixel by its upper convex hull."""

    order: Indices
    """The indices that sort the bands by position."""
    positions: Floats
    """The positions of the bands in that order, strictly rising."""


@dataclass(frozen=True, eq=False)
class Shift(Primitive):
    """Reads each band `shifts(column) * steps[band]` bands further on, interpolating linearly within its segment."""

    shifts: Callable[[Floats], Floats]
    """Maps positions across the slit, from 0 to 1, to shifts."""
    steps: Floats
    """For each band, how many bands one unit of shift amounts to."""
    segments: tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Gate(Primitive):
    """Flags a pixel unless the first output of `ratio` over its second is within limits. The features pass."""

    ratio: Affine
    low: float
    high: float
    reason: Flag = Flag.MASKED


@dataclass(frozen=True, eq=False)
class Novelty(Primitive):
    """Rejects a pixel that is far from all centres. The features pass.

    x - mean is split into its coordinates z along the orthonormal rows of `basis`, and the rest r. Its squared distance
    from a centre c is |whitening @ z - c|**2 + |r|**2, and each centre has its own limit for that.
    """

    mean: Floats
    basis: Floats
    centres: Floats
    limits: Floats
    whitening: Floats | None = None
    """None stands for the identity."""


@dataclass(frozen=True, eq=False)
class RadialBasis(Primitive):
    """Computes exp(-gamma |x - c|**2) for each centre c. With `less_one`, 1 is subtracted from each."""

    centres: Floats
    gamma: float
    less_one: bool = False


@dataclass(frozen=True, eq=False)
class LogDensities(Primitive):
    """Gives each class its constant, less half the sum of squares of its inputs.

    The inputs are divided equally among the classes, in order.
    """

    constants: Floats


@dataclass(frozen=True, eq=False)
class NeighbourVotes(Primitive):
    """Gives each class its share of the `k` smallest inputs."""

    owners: Indices
    """The class of the training pixel that each input belongs to."""
    classes: int
    k: int


@dataclass(frozen=True, eq=False)
class Trees(Primitive):
    """Gives each class its share in the leaf that a pixel reaches, averaged over decision trees.

    The nodes of all the trees are numbered together, and each tree starts at one of `roots`. A leaf has `children[n]`
    0. From any other node n, a pixel goes to `children[n]` if its feature `features[n]` is at most `thresholds[n]`, and
    otherwise to the node after that.

    Only shares above 0 are stored. Those of node n are `shares[starts[n] : starts[n + 1]]`, and the same slice of
    `owners` gives their classes.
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
    """Decides for the direction nearest in angle. The score is that angle, and the class scores are the cosines."""

    directions: Floats
    max_angle: float = np.inf


@dataclass(frozen=True, eq=False)
class SmallestDistance(Primitive):
    """Decides for the nearest centre. The score is that distance, and the class scores are the negated distances."""

    centres: Floats
    max_distance: float = np.inf


@dataclass(frozen=True, eq=False)
class BeyondLimit(Primitive):
    """Decides for the second of two classes where a distance is above 1. The score is that distance.

    With z and r as in `Novelty`, its square is (|gains * z|**2 + |r|**2) / limit.
    """

    basis: Floats
    gains: Floats
    limit: float


@dataclass(frozen=True)
class Vote(Primitive):
    """Decides one against one. The score is the winner's narrowest margin, and the class scores are the votes.

    The inputs are the lower class's margin for each pair. With `in_halves`, each class has an input for each other
    class instead, and the two inputs of a pair sum to its margin.
    """

    classes: int
    in_halves: bool
