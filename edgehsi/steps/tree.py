"""The `tree` step: one decision tree."""

from dataclasses import dataclass

from edgehsi.steps.base import Examples
from edgehsi.steps.sampling import subsample
from edgehsi.steps.tree_classifier import MAX_PIXELS, TreeClassifier


@dataclass
class Tree(TreeClassifier):
    """scikit-learn's decision tree, at most `depth` deep, with at least `min_pixels` in a leaf."""

    name = "tree"
    depth: int | None = None
    min_pixels: int = 1

    def fit(self, examples: Examples) -> None:
        from sklearn.tree import DecisionTreeClassifier

        examples = subsample(examples, MAX_PIXELS, self.name)
        tree = DecisionTreeClassifier(max_depth=self.depth, min_samples_leaf=self.min_pixels, random_state=0)
        tree.fit(examples.spectra, examples.targets)
        self._store([tree.tree_], examples)
