"""How many pixels each class has in a map."""

from collections import Counter
from collections.abc import Sequence

from edgehsi.core.arrays import Array
from edgehsi.core.classes import UNCLASSIFIED, ClassInfo


def class_counts(pixels_by_label: Array, classes: Sequence[ClassInfo]) -> dict[str, int]:
    """By name. Classes that share one are added up."""
    counts = Counter({UNCLASSIFIED: int(pixels_by_label[0])})
    for each in classes:
        counts[each.name] += int(pixels_by_label[each.label])
    return dict(counts)
