"""The `forest` step: a random forest."""

from dataclasses import dataclass

from edgehsi.steps.base import Examples
from edgehsi.steps.sampling import subsample
from edgehsi.steps.tree_classifier import MAX_PIXELS, TreeClassifier


@dataclass
class Forest(TreeClassifier):
    """scikit-learn's random forest of `trees` trees."""

    name = "forest"
    trees: int = 100
    depth: int | None = None
    min_pixels: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require(1 <= self.trees <= 2000, f"trees must be from 1 to 2000, but is {self.trees}")

    def fit(self, examples: Examples) -> None:
        from sklearn.ensemble import RandomForestClassifier

        examples = subsample(examples, MAX_PIXELS, self.name)
        forest = RandomForestClassifier(
            self.trees, max_depth=self.depth, min_samples_leaf=self.min_pixels, random_state=0
        )
        forest.fit(examples.spectra, examples.targets)
        self._store([each.tree_ for each in forest.estimators_], examples)
