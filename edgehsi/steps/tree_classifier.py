from collections.abc import Sequence
from typing import Any

import numpy as np

from edgehsi.core.affine import Primitive
from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Classifier, Decision, Examples, largest
from edgehsi.steps.primitives import Largest, Trees

MAX_PIXELS = 50_000


class TreeClassifier(Classifier):
    """The arrays are those of `primitives.Trees`."""

    score = measure = "share"
    learned = {
        **dict.fromkeys(("children", "features", "thresholds", "share_counts"), ("nodes",)),
        **dict.fromkeys(("owners", "shares"), ("shares",)),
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
        """Nodes are renumbered level by level, so that two children are always neighbours."""
        parts = []
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        for tree, root in zip(trees, roots, strict=True):
            levels = [np.zeros(1, dtype=np.intp)]
            while len(inner := levels[-1][tree.children_left[levels[-1]] >= 0]):
                levels.append(np.column_stack([tree.children_left[inner], tree.children_right[inner]]).ravel())
            order = np.concatenate(levels)
            is_inner = tree.children_left[order] >= 0
            shares = tree.value[order, 0] * ~is_inner[:, None]
            children = np.where(is_inner, root + 2 * np.cumsum(is_inner) - 1, 0)
            nodes = (children, tree.feature[order] * is_inner, tree.threshold[order], np.count_nonzero(shares, axis=1))
            parts.append((*nodes, np.nonzero(shares)[1], shares[shares != 0]))
        columns = map(np.concatenate, zip(*parts, strict=True))
        self.children, self.features, self.thresholds, self.share_counts, self.owners, self.shares = columns
        self.roots = roots
        self.counts = examples.counts

    def _trees(self) -> Trees:
        """The kernel follows these numbers unchecked, so those of a damaged file must be caught here."""
        nodes = len(self.children)
        starts = np.append(0, np.cumsum(self.share_counts))
        limits = [(self.roots, nodes), (self.children, max(nodes - 1, 1)), (self.features, self.bands.count)]
        limits += [(self.owners, len(self.counts)), (self.share_counts, len(self.shares) + 1)]
        sound = all(values.dtype.kind == "i" and 0 <= values.min() <= values.max() < limit for values, limit in limits)
        descending = ((self.children == 0) | (self.children > np.arange(nodes))).all()
        self.require(sound and descending and starts[-1] == len(self.shares), "its nodes do not form trees")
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
        trees, values = self._trees(), spectra.astype(np.float32)  # as scikit-learn compares them
        nodes = np.tile(trees.roots, len(spectra))
        pixels = np.repeat(np.arange(len(spectra)), len(trees.roots))
        walking = np.arange(len(nodes))
        while len(walking := walking[trees.children[nodes[walking]] > 0]):
            at = nodes[walking]
            nodes[walking] = trees.children[at] + (values[pixels[walking], trees.features[at]] > trees.thresholds[at])
        sums = np.zeros((len(spectra), trees.classes))
        for rank in range(self.share_counts.max()):
            has = self.share_counts[nodes] > rank
            share = trees.starts[nodes[has]] + rank
            np.add.at(sums, (pixels[has], trees.owners[share]), trees.shares[share])
        return largest(sums / len(trees.roots), logarithms=False)

    def lower(self) -> list[Primitive]:
        return [self._trees(), Largest(logarithms=False)]
