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
    """How often each true label was given each predicted one, and the accuracies that follow from that."""

    labels: Indices
    """The label of each row and column, ascending.

    Label 0 is among them if a tested pixel was left unclassified, which counts as an error.
    """
    confusion: Indices
    """Counts of pixels, with a row for each true label and a column for each predicted one."""

    @classmethod
    def of(cls, truth: Array, predicted: Array) -> "ConfusionMatrix":
        """Compare two arrays of labels of the same shape. Pixels whose truth is 0 are not tested.

        Raises InputError if that leaves none, or if there are too many classes.
        """
        tested = truth != 0
        if not tested.any():
            raise InputError("The truth has no labelled pixel, so there is nothing to compare.")
        truth = truth[tested]
        predicted = predicted[tested]

        present = np.zeros(MAX_LABEL + 1, dtype=bool)
        present[truth] = True
        present[predicted] = True
        labels = np.flatnonzero(present)
        position = np.cumsum(present) - 1
        check_limit("The comparison", "classes", len(labels), _MAX_CLASSES)

        confusion = np.zeros(len(labels) ** 2, dtype=np.intp)
        for start in range(0, len(truth), _PIXEL_CHUNK):
            part = slice(start, start + _PIXEL_CHUNK)
            cells = position[truth[part]] * len(labels) + position[predicted[part]]
            confusion += np.bincount(cells, minlength=len(confusion))
        return cls(labels, confusion.reshape(len(labels), -1))

    @property
    def pixels(self) -> Indices:
        """The number of tested pixels that truly have each of `labels`."""
        return np.asarray(self.confusion.sum(axis=1))

    @property
    def per_class(self) -> dict[int, float]:
        """The recall of each tested class, by its label: the share of its pixels that were labelled correctly."""
        tested = np.flatnonzero(self.pixels)
        return {int(self.labels[at]): float(self.confusion[at, at] / self.pixels[at]) for at in tested}

    @property
    def oa(self) -> float:
        """The overall accuracy: the share of all tested pixels that were labelled correctly."""
        return float(self.confusion.trace() / self.confusion.sum())

    @property
    def aa(self) -> float:
        """The average accuracy: the mean of `per_class`, in which a small class counts as much as a large one."""
        return float(np.mean(list(self.per_class.values())))

    @property
    def kappa(self) -> float:
        """Cohen's kappa, which is 1 for full agreement and 0 for no more than chance would give."""
        shares: Floats = self.confusion / self.confusion.sum()
        by_chance = float(shares.sum(axis=0) @ shares.sum(axis=1))
        return (self.oa - by_chance) / (1 - by_chance) if by_chance < 1 else 1.0
