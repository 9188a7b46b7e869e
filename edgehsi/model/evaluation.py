"""How well labels agree with the truth."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Array, Floats, Indices
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_LABEL, check_limit

_MAX_CLASSES = 4096
_PIXEL_CHUNK = 1 << 22


@dataclass(frozen=True, eq=False)
class ConfusionMatrix:
    labels: Indices
    """Of the rows and columns. Label 0 is among them if a tested pixel was left unclassified, which is an error."""
    confusion: Indices
    """confusion[true, predicted]"""

    @classmethod
    def of(cls, truth: Array, predicted: Array) -> "ConfusionMatrix":
        """Pixels whose truth is 0 are not tested."""
        tested = truth != 0
        if not tested.any():
            raise InputError("The truth has no labelled pixel, so there is nothing to compare.")
        truth = truth[tested]
        predicted = predicted[tested]
        present = np.zeros(MAX_LABEL + 1, dtype=bool)
        present[truth] = present[predicted] = True
        labels = np.flatnonzero(present)
        position = np.cumsum(present) - 1
        check_limit("The comparison", "classes", len(labels), _MAX_CLASSES)
        confusion = np.zeros(len(labels) ** 2, dtype=np.intp)
        for start in range(0, len(truth), _PIXEL_CHUNK):
            part = slice(start, start + _PIXEL_CHUNK)
            confusion += np.bincount(
                position[truth[part]] * len(labels) + position[predicted[part]], minlength=len(confusion)
            )
        return cls(labels, confusion.reshape(len(labels), -1))

    @property
    def pixels(self) -> Indices:
        """Tested, for each label."""
        return np.asarray(self.confusion.sum(axis=1))

    @property
    def per_class(self) -> dict[int, float]:
        """The share of each tested class that was found."""
        tested = np.flatnonzero(self.pixels)
        return {int(self.labels[at]): float(self.confusion[at, at] / self.pixels[at]) for at in tested}

    @property
    def oa(self) -> float:
        return float(self.confusion.trace() / self.confusion.sum())

    @property
    def aa(self) -> float:
        return float(np.mean(list(self.per_class.values())))

    @property
    def kappa(self) -> float:
        shares: Floats = self.confusion / self.confusion.sum()
        by_chance = float(shares.sum(axis=0) @ shares.sum(axis=1))
        return (self.oa - by_chance) / (1 - by_chance) if by_chance < 1 else 1.0
