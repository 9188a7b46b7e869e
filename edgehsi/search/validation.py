"""What a cross-validation found, and how sure that is."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edgehsi.core.arrays import Indices, Labels, Mask
from edgehsi.core.classes import ClassInfo
from edgehsi.model.dataset import Dataset
from edgehsi.model.evaluation import ConfusionMatrix

_Z = 1.96  # for an interval of 95 %


@dataclass(frozen=True, eq=False)
class Validation:
    """The label that each pixel got from a model that was fitted without it."""

    data: Dataset
    units: Indices
    """As in `Folds`."""
    predicted: Labels

    @cached_property
    def matrix(self) -> ConfusionMatrix:
        """The true labels against the predicted ones."""
        return ConfusionMatrix.of(self.data.labels, self.predicted)

    @cached_property
    def is_right(self) -> Mask:
        """Whether each pixel got its own label."""
        return np.asarray(self.predicted == self.data.labels)

    @property
    def objects(self) -> float:
        """How many objects were validated on. Those of unequal size count for Kish's effective number."""
        sizes = np.bincount(self.units).astype(np.float64)
        return float(sizes.sum() ** 2 / np.square(sizes).sum())

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's 95 % interval of the overall accuracy.

        It counts objects, not pixels, since a thousand pixels of three flakes tell little of the next flake.
        """
        count = self.objects
        share = self.matrix.oa
        middle = share + _Z**2 / (2 * count)
        reach = _Z * math.sqrt(share * (1 - share) / count + (_Z / (2 * count)) ** 2)
        scale = 1 + _Z**2 / count
        return max((middle - reach) / scale, 0), min((middle + reach) / scale, 1)

    @property
    def per_class(self) -> dict[ClassInfo, float]:
        """The share of each class that was found."""
        shares = self.matrix.per_class
        return {each: shares[each.label] for each in self.data.classes if each.label in shares}

    @property
    def worst_class(self) -> tuple[ClassInfo, float]:
        """The class of which least was found, and that share."""
        return min(self.per_class.items(), key=lambda item: item[1])

    def noise_against(self, other: "Validation") -> float:
        """Return the standard error of the difference to another recipe's accuracy on the same pixels, by objects."""
        gains = self.is_right.astype(np.float64) - other.is_right
        by_unit = np.bincount(self.units, gains - gains.mean())
        count = len(np.unique(self.units))
        return math.sqrt(np.square(by_unit).sum() * count / max(count - 1, 1)) / len(gains)
