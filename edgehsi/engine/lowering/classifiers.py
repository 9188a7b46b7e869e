"""Lowering the primitives that score the classes and decide between them."""

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Array, Floats, Floats32
from edgehsi.engine.kernels import argmax, neighbours, svm, trees
from edgehsi.engine.kernels.tile import TILE
from edgehsi.engine.lowering.features import Features, lower
from edgehsi.engine.lowering.linear import add_affine, add_residual, block_weights
from edgehsi.steps import primitives


@lower.register
def _lower_radial_basis(primitive: primitives.RadialBasis, features: Features) -> None:
    # Measured from the middle of the centres, the expanded distance cancels few digits.
    middle = primitive.centres.mean(axis=0)
    unit = np.sqrt(primitive.gamma * np.log2(np.e))  # turns exp(-gamma d**2) into 2 ** -d**2
    centres = (primitive.centres - middle) * unit
    features.map(Affine.diagonal(np.full(len(middle), unit), -middle * unit))
    weights = block_weights(2 * centres, -np.square(centres).sum(axis=1))
    features.apply(svm.radial_basis, len(centres), [len(weights), primitive.less_one], [weights])


@lower.register
def _lower_vote(primitive: primitives.Vote, features: Features) -> None:
    classes = primitive.classes
    pairs = classes * (classes - 1) // 2
    margins = 2 * pairs if primitive.in_halves else pairs
    if features.count != margins:
        raise ValueError(f"{features.count} margins do not fit {classes} classes")
    features.apply(svm.vote, classes, [classes, primitive.in_halves], spare_rows=classes)


@lower.register
def _lower_log_densities(primitive: primitives.LogDensities, features: Features) -> None:
    classes = len(primitive.constants)
    features.apply(argmax.log_densities, classes, [classes], [primitive.constants])


@lower.register
def _lower_neighbour_votes(primitive: primitives.NeighbourVotes, features: Features) -> None:
    layout = [primitive.classes, primitive.k]
    features.apply(
        neighbours.neighbour_votes, primitive.classes, layout, [primitive.owners], spare_rows=2 * primitive.k
    )


@lower.register
def _lower_trees(primitive: primitives.Trees, features: Features) -> None:
    nodes = _node_table(primitive)
    owners = (primitive.owners * TILE).astype(np.uint32)
    roots = primitive.roots * trees.NODE_SIZE
    layout = [primitive.classes, len(roots), nodes.ctypes.data, owners.ctypes.data, *roots]
    weights = [primitive.shares / len(roots)]
    features.apply(trees.walk_trees, primitive.classes, layout, weights, spare_rows=2, tables=(nodes, owners))


def _node_table(primitive: primitives.Trees) -> Array:
    """Lay out the nodes of all trees as `kernels.trees` reads them."""
    nodes = np.zeros((len(primitive.children), trees.NODE_SIZE), np.uint32)
    nodes[:, trees.CHILD] = primitive.children * trees.NODE_SIZE
    nodes[:, trees.FEATURE] = primitive.features * TILE
    nodes[:, trees.THRESHOLD] = _at_most_in_float32(primitive.thresholds).view(np.uint32)
    is_leaf = primitive.children == 0
    nodes[is_leaf, trees.FEATURE] = primitive.starts[:-1][is_leaf]
    nodes[is_leaf, trees.SHARES_END] = primitive.starts[1:][is_leaf]
    return nodes


def _at_most_in_float32(thresholds: Floats) -> Floats32:
    """Round thresholds down to float32, so that a float32 feature compares as it would with the exact ones."""
    with np.errstate(over="ignore"):
        rounded = thresholds.astype(np.float32)
    return np.where(rounded > thresholds, np.nextafter(rounded, np.float32(-np.inf)), rounded)


@lower.register
def _lower_largest(primitive: primitives.Largest, features: Features) -> None:
    source = features.compute()
    features.program.add(argmax.largest, [source.first, source.count, primitive.logarithms])


@lower.register
def _lower_smallest_angle(primitive: primitives.SmallestAngle, features: Features) -> None:
    directions = primitive.directions / np.linalg.norm(primitive.directions, axis=1, keepdims=True)
    directions[1:] -= directions[0]  # keeps the digits that tell similar classes apart
    dots = features.project(Affine.dense(directions))
    length = features.length()
    layout = [dots.first, dots.count, length.first, length.count]
    features.program.add(argmax.smallest_angle, layout, [primitive.max_angle])
    features.replace(dots)


@lower.register
def _lower_smallest_distance(primitive: primitives.SmallestDistance, features: Features) -> None:
    middle = primitive.centres.mean(axis=0)
    centres = primitive.centres - middle
    features.map(Affine.identity(len(middle)).shifted(-middle))
    nearness = features.project(Affine.dense(2 * centres, -np.square(centres).sum(axis=1)))
    length = features.length()
    layout = [nearness.first, nearness.count, length.first, length.count]
    features.program.add(argmax.smallest_distance, layout, [primitive.max_distance])
    features.replace(nearness)


@lower.register
def _lower_beyond_limit(primitive: primitives.BeyondLimit, features: Features) -> None:
    program = features.program
    source = features.compute()
    coordinates = add_affine(program, Affine.dense(primitive.basis), source)
    residual = add_residual(program, source, coordinates, primitive.basis)
    features.replace(add_affine(program, Affine.diagonal(primitive.gains), coordinates))
    features.apply(argmax.beyond_limit, 2, [residual.first, residual.count], [1 / primitive.limit])
