"""What a validation shows of the labels: regions that disagree with their class, and classes that are alike."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Floats, Indices, finite_rows
from edgehsi.core.classes import ClassInfo
from edgehsi.model.dataset import Dataset
from edgehsi.search.validation import Validation
from edgehsi.steps.base import Examples, squared_distances
from edgehsi.steps.folding import NO_GROUP, class_parts

_MIN_MISTAKEN_SHARE = 0.5  # of a region must have been given one other class
# Its distance to that class over that to its own must be below the first. Below the second the doubt is strong, if it
# also lies so many times as far from its own class as the other members do.
_MAX_DISTANCE_RATIO = 0.4
_STRONG_DISTANCE_RATIO = 0.25
_STRONG_REMOTENESS = 3.5
_MAX_OVERLAP = 0.05  # and if at most this share of those is nearer to the other class
_MAX_MEMBERS = 200  # that show how far apart a class's members usually are
_MIN_REGION_PIXELS = 4  # fewer may be a slip of the brush, or the mixture on an edge
_SLOPE_BANDS = 24

_MIN_CONFUSED_SHARE = 0.25  # of the pixels of two classes that get either's label; guessing gives a half
_MIN_CONFUSED_PIXELS = 5


@dataclass(frozen=True, eq=False)
class Doubt:
    """A painted region, an object or a single spectrum that looks like another class than its own."""

    file: str
    labelled: ClassInfo
    looks_like: ClassInfo
    lines: tuple[int, int]
    """Its first and last line, from 0. In a table, spectra count as lines."""
    samples: tuple[int, int] | None
    """Its first and last sample, from 0. None in a table."""
    name: str | None
    """What the table calls the object."""
    is_strong: bool
    """Whether the rest of its class is so alike that a wrong label is the likely cause, and not a varied material."""
    pixels: Indices
    """Its rows in the validation."""

    def __str__(self) -> str:
        if self.name is not None:
            place = f"the object {self.name!r}"
        elif self.samples is None:
            place = f"spectrum {self.lines[0] + 1}"
        else:
            place = "the region at lines {}-{}, samples {}-{}".format(*self.lines, *self.samples)
        return f"{self.file}: {place} is labelled {self.labelled.name!r}, but looks like {self.looks_like.name!r}."


def doubted_labels(validations: Sequence[Validation], whole: Dataset) -> list[Doubt]:
    """Find what most recipes gave another class, and is also far nearer to that class than to the rest of its own.

    The first alone would also blame the right labels that a wrong one has spoiled, and every hard case. `whole` is the
    dataset of which the validated pixels are a sample.
    """
    rows = np.flatnonzero(finite_rows(validations[0].data.spectra[:, whole.good_bands]))
    if not len(rows):
        return []
    data = validations[0].data.take(rows)
    predicted = np.column_stack([each.predicted[rows] for each in validations])
    parts = class_parts(data.objects, data.targets)
    first_pixels = np.unique(parts, return_index=True)[1]
    targets = data.targets[first_pixels]
    means = Examples(data.spectra[:, data.good_bands].astype(np.float64), parts, len(targets)).class_means()
    views = _views(means)
    position = {each.label: at for at, each in enumerate(data.classes)}

    doubts = []
    for part in np.unique(parts[(predicted != data.labels[:, None]).any(axis=1)]):
        given = np.bincount(predicted[parts == part].ravel())
        other = position.get(int(given.argmax()), targets[part])
        if other == targets[part] or given.max() < _MIN_MISTAKEN_SHARE * given.sum():
            continue
        fellows = (targets == targets[part]) & (np.arange(len(targets)) != part)
        measures = [_standing(view[part], view[fellows], view[targets == other]) for view in views]
        if any(ratio < _MAX_DISTANCE_RATIO for ratio, _ in measures):
            is_strong = any(
                ratio < _STRONG_DISTANCE_RATIO
                and remoteness > _STRONG_REMOTENESS
                and _lie_apart(view[fellows], view[targets == other])
                for view, (ratio, remoteness) in zip(views, measures, strict=True)
            )
            doubts.append(
                _describe(whole, data.take(parts == part), data.classes[other], is_strong, rows[parts == part])
            )
    return sorted(filter(None, doubts), key=lambda doubt: not doubt.is_strong)


def _views(means: Floats) -> list[Floats]:
    """Return spectra as they are, and as coarse slopes of unit length, which leave out brightness and baseline."""
    coarse = np.column_stack(
        [each.mean(axis=1) for each in np.array_split(means, min(_SLOPE_BANDS, means.shape[1]), 1)]
    )
    slopes = np.diff(coarse, axis=1)
    return [means, slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)]


def _standing(part: Floats, own: Floats, other: Floats) -> tuple[float, float]:
    """Return a part's distance to another class over that to its own, and the latter over what is usual in a class."""
    if not len(own) or not len(other):
        return np.inf, 0
    to_own, to_other = (_distances_to_class(part[None], members)[0] + 1e-300 for members in (own, other))
    members = own if len(own) > 1 else other
    usual = np.median(_distances_to_class(members[:_MAX_MEMBERS], members, skipped=1)) if len(members) > 1 else np.inf
    return float(to_other / to_own), float(to_own / (usual + 1e-12 * to_own))


def _lie_apart(own: Floats, other: Floats) -> bool:
    """Tell whether two classes hardly overlap. Where they do, a stray member is to be expected."""
    if len(own) < 2:
        return True
    members = own[:_MAX_MEMBERS]
    is_astray = _distances_to_class(members, other) < _distances_to_class(members, own, skipped=1)
    return bool(is_astray.mean() <= _MAX_OVERLAP)


def _distances_to_class(points: Floats, members: Floats, skipped: int = 0) -> Floats:
    """Return each point's distance to a class: the mean for its two nearest members, lest one fellow stray decide."""
    return np.asarray(
        np.sqrt(np.sort(squared_distances(points, members), axis=1)[:, skipped : skipped + 2]).mean(axis=1)
    )


def _describe(whole: Dataset, part: Dataset, looks_like: ClassInfo, is_strong: bool, rows: Indices) -> Doubt | None:
    """Say where a part lies, by all its pixels in the whole dataset. Returns None for a speck in an image."""
    assert whole.places is not None
    assert part.places is not None
    group = int(part.known_groups[0])
    places: Indices = part.places
    if group != NO_GROUP:
        places = whole.places[(whole.groups == group) & (whole.targets == part.targets[0])]
    origin = whole.origins[places[0, 0]]
    if origin.read and len(places) < _MIN_REGION_PIXELS:
        return None
    _, lines, samples = zip(places.min(axis=0).tolist(), places.max(axis=0).tolist(), strict=True)
    labelled = whole.classes[part.targets[0]]
    name = whole.group_names.get(group)
    return Doubt(origin.name, labelled, looks_like, lines, samples if origin.read else None, name, is_strong, rows)


@dataclass(frozen=True)
class Confusion:
    """Two classes that are often taken for each other."""

    one: ClassInfo
    other: ClassInfo
    share: float
    """How often one is given the other's label instead of its own, as the mean of both directions."""


def confused_classes(validation: Validation) -> list[Confusion]:
    """Find the pairs of classes that are mistaken for each other in both directions, the worst first."""
    matrix = validation.matrix
    by_label = {each.label: each for each in validation.data.classes}
    counts = matrix.confusion
    shares = counts / np.maximum(counts + counts.diagonal()[:, None], 1)
    is_confused = (
        ((shares + shares.T) / 2 >= _MIN_CONFUSED_SHARE)
        & (np.minimum(shares, shares.T) >= _MIN_CONFUSED_SHARE / 2)
        & (counts + counts.T >= _MIN_CONFUSED_PIXELS)
    )
    pairs = [
        Confusion(by_label[matrix.labels[one]], by_label[matrix.labels[other]], (shares + shares.T)[one, other] / 2)
        for one, other in np.argwhere(np.triu(is_confused, 1))
    ]
    return sorted(pairs, key=lambda pair: -pair.share)
