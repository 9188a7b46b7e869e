"""The base of the steps made of decision trees: `tree` and `forest`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from edgehsi.core.affine import Primitive
from edgehsi.core.arrays import Array, Floats, Indices
from edgehsi.steps.base import Classifier, Decision, Examples, largest
from edgehsi.steps.primitives import Largest, Trees

MAX_PIXELS = 50_000
"""The most training pixels that trees are grown from."""


class TreeClassifier(Classifier):
    """A classifier that averages the class shares of decision trees. A subclass grows them, and calls `_store`.

    The learned arrays are those of `primitives.Trees`, except that `share_counts` holds the number of shares in each
    node, and `counts` the training pixels in each class.
    """

    score = measure = "share"
    learned = {
        "children": ("nodes",),
        "features": ("nodes",),
        "thresholds": ("nodes",),
        "share_counts": ("nodes",),
        "owners": ("shares",),
        "shares": ("shares",),
        "roots": ("trees",),
        "counts": ("classes",),
    }
    depth: int | None
    min_pixels: int

    def __post_init__(self) -> None:
        self.require(
            (self.depth is None or self.depth >= 1) and self.min_pixels >= 1, "depth and min_pixels start at 1"
        )

    def _store(self, trees: Sequence[Any], examples: Examples) -> None:
        """Set the learned arrays from the `tree_` objects of fitted scikit-learn trees."""
        self.roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        self.counts = examples.counts

        children = []
        features = []
        thresholds = []
        share_counts = []
        owners = []
        shares = []
        for tree, root in zip(trees, self.roots, strict=True):
            order = _breadth_first(tree)
            is_inner = tree.children_left[order] >= 0
            # In this order, the children of the tree's nth inner node, counted from 1, are 2n - 1 and 2n.
            children.append(np.where(is_inner, root + 2 * np.cumsum(is_inner) - 1, 0))
            features.append(np.where(is_inner, tree.feature[order], 0))
            thresholds.append(tree.threshold[order])

            leaf_shares = tree.value[order, 0] * ~is_inner[:, None]  # (nodes, classes)
            share_counts.append(np.count_nonzero(leaf_shares, axis=1))
            owners.append(np.nonzero(leaf_shares)[1])
            shares.append(leaf_shares[leaf_shares != 0])

        self.children = np.concatenate(children)
        self.features = np.concatenate(features)
        self.thresholds = np.concatenate(thresholds)
        self.share_counts = np.concatenate(share_counts)
        self.owners = np.concatenate(owners)
        self.shares = np.concatenate(shares)

    def _trees(self) -> Trees:
        """Return the learned arrays as a primitive. Raises InputError if they do not form trees.

        The kernel follows these numbers unchecked, so those of a damaged file must be caught here.
        """
        nodes = len(self.children)
        starts = np.append(0, np.cumsum(self.share_counts))
        in_range = (
            _are_indices_below(self.roots, nodes)
            and _are_indices_below(self.children, max(nodes - 1, 1))
            and _are_indices_below(self.features, self.bands.count)
            and _are_indices_below(self.owners, len(self.counts))
            and _are_indices_below(self.share_counts, len(self.shares) + 1)
        )
        descending = ((self.children == 0) | (self.children > np.arange(nodes))).all()
        self.require(in_range and descending and starts[-1] == len(self.shares), "its nodes do not form trees")
        return Trees(
            self.roots,
            self.children,
            self.features,
            self.thresholds,
            starts,
            self.owners,
            self.shares,
            len(self.counts),
        )

    def decide(self, spectra: Floats) -> Decision:
        trees = self._trees()
        values = spectra.astype(np.float32)  # as scikit-learn compares them

        # There is one walk for each pixel and tree. All go down a level together, until each is at a leaf.
        nodes = np.tile(trees.roots, len(spectra))
        pixels = np.repeat(np.arange(len(spectra)), len(trees.roots))
        walking = np.flatnonzero(trees.children[nodes] > 0)
        while len(walking):
            at = nodes[walking]
            goes_right = values[pixels[walking], trees.features[at]] > trees.thresholds[at]
            nodes[walking] = trees.children[at] + goes_right
            walking = walking[trees.children[nodes[walking]] > 0]

        # Add the first share of every leaf reached, then the second of those that have one, and so on.
        sums = np.zeros((len(spectra), trees.classes))
        for rank in range(self.share_counts.max()):
            has_share = self.share_counts[nodes] > rank
            share = trees.starts[nodes[has_share]] + rank
            np.add.at(sums, (pixels[has_share], trees.owners[share]), trees.shares[share])
        return largest(sums / len(trees.roots), logarithms=False)

    def lower(self) -> list[Primitive]:
        return [self._trees(), Largest(logarithms=False)]


def _breadth_first(tree: Any) -> Indices:
    """Return the node numbers of a scikit-learn tree level by level, so that two children are always neighbours."""
    levels = []
    level = np.zeros(1, dtype=np.intp)
    while len(level):
        levels.append(level)
        inner = level[tree.children_left[level] >= 0]
        level = np.column_stack([tree.children_left[inner], tree.children_right[inner]]).ravel()
    return np.concatenate(levels)


def _are_indices_below(values: Array, limit: int) -> bool:
    return bool(values.dtype.kind == "i" and 0 <= values.min() <= values.max() < limit)
