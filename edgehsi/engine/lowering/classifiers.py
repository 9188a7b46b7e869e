"""Primitives that weigh the classes and decide."""

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats, Floats32
from edgehsi.engine.kernels import argmax, neighbours, svm, trees
from edgehsi.engine.kernels.tile import TILE
from edgehsi.engine.lowering.features import Features, lower
from edgehsi.engine.lowering.linear import block_weights
from edgehsi.steps import primitives


@lower.register
def _(primitive: primitives.RadialBasis, features: Features) -> None:
    # Measured from the middle of the centres, the expanded distance cancels few digits.
    middle = primitive.centres.mean(axis=0)
    unit = np.sqrt(primitive.gamma * np.log2(np.e))
    centres = (primitive.centres - middle) * unit
    features.map(Affine.diagonal(np.full(len(middle), unit), -middle * unit))
    weights = block_weights(2 * centres, -np.square(centres).sum(axis=1))
    features.apply(svm.radial_basis, len(centres), [len(weights), primitive.less_one], [weights])


@lower.register
def _(primitive: primitives.Vote, features: Features) -> None:
    classes = primitive.classes
    if features.count != classes * (classes - 1) // (1 if primitive.in_halves else 2):
        raise ValueError(f"{features.count} margins do not fit {classes} classes")
    features.apply(svm.vote, classes, [classes, primitive.in_halves], spare_rows=classes)


@lower.register
def _(primitive: primitives.LogDensities, features: Features) -> None:
    classes = len(primitive.constants)
    features.apply(argmax.log_densities, classes, [classes], [primitive.constants])


@lower.register
def _(primitive: primitives.NeighbourVotes, features: Features) -> None:
    layout = [primitive.classes, primitive.k]
    features.apply(neighbours.neighbour_votes, primitive.classes, layout, [primitive.owners], 2 * primitive.k)


@lower.register
def _(primitive: primitives.Trees, features: Features) -> None:
    nodes = np.zeros((len(primitive.children), trees.NODE_SIZE), np.uint32)
    nodes[:, trees.CHILD], nodes[:, trees.FEATURE] = primitive.children * trees.NODE_SIZE, primitive.features * TILE
    nodes[:, trees.THRESHOLD] = _at_most_in_float32(primitive.thresholds).view(np.uint32)
    is_leaf = primitive.children == 0
    nodes[is_leaf, trees.FEATURE], nodes[is_leaf, trees.SHARES_END] = (
        primitive.starts[:-1][is_leaf],
        primitive.starts[1:][is_leaf],
    )
    tables = (nodes, (primitive.owners * TILE).astype(np.uint32))
    layout = [primitive.classes, len(primitive.roots), *(table.ctypes.data for table in tables)]
    weights = [primitive.shares / len(primitive.roots)]
    features.apply(
        trees.walk_trees, primitive.classes, [*layout, *primitive.roots * trees.NODE_SIZE], weights, 2, tables
    )


def _at_most_in_float32(thresholds: Floats) -> Floats32:
    """Rounded down, so that a float32 feature compares as it would with the threshold itself."""
    with np.errstate(over="ignore"):
        rounded = thresholds.astype(np.float32)
    return np.where(rounded > thresholds, np.nextafter(rounded, np.float32(-np.inf)), rounded)


@lower.register
def _(primitive: primitives.Largest, features: Features) -> None:
    source = features.compute()
    features.program.add(argmax.largest, [source.first, source.count, primitive.logarithms])


@lower.register
def _(primitive: primitives.SmallestAngle, features: Features) -> None:
    directions = primitive.directions / np.linalg.norm(primitive.directions, axis=1, keepdims=True)
    directions[1:] -= directions[0]
    dots = features.project(Affine.dense(directions))
    length = features.length()
    layout = [dots.first, dots.count, length.first, length.count]
    features.program.add(argmax.smallest_angle, layout, [primitive.max_angle])
    features.replace(dots)


@lower.register
def _(primitive: primitives.SmallestDistance, features: Features) -> None:
    middle = primitive.centres.mean(axis=0)
    centres = primitive.centres - middle
    features.map(Affine.identity(len(middle)).shifted(-middle))
    nearness = features.project(Affine.dense(2 * centres, -np.square(centres).sum(axis=1)))
    length = features.length()
    layout = [nearness.first, nearness.count, length.first, length.count]
    features.program.add(argmax.smallest_distance, layout, [primitive.max_distance])
    features.replace(nearness)
