"""Painting named shapes into a map of labels.

Coordinates are (x, y) in pixels, from the upper left corner of the first. A shape covers the pixels whose centres it
holds, so that it takes in no background.
"""

import logging
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Floats, Mask
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_CLASSES, MAX_LABEL, MAX_LINE_BYTES, check_limit
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.labels.values import label_map, means_unlabelled
from edgehsi.formats.tables.headings import warn_of_lookalikes

log = logging.getLogger(__name__)

_MAX_COORDINATE = 1e9


class Canvas:
    """A map of (lines, samples) `shape` for the classes `names`. A later shape covers an earlier one.

    Names are numbered in alphabetical order, unless all are numbers, which keep their values.
    """

    def __init__(self, path: Path, shape: tuple[int, int], names: Iterable[str]) -> None:
        check_limit(path, "pixels", shape[0] * shape[1], MAX_LINE_BYTES)
        ordered = sorted(name for name in set(names) if not means_unlabelled(name))
        check_limit(path, "classes", len(ordered), MAX_CLASSES)
        warn_of_lookalikes(path, ordered)

        self._path = path
        self._labels = np.zeros(shape, np.uint16)
        self._are_numbers = all(name.isdecimal() and len(name) < 6 and 0 < int(name) <= MAX_LABEL for name in ordered)
        self._label_of = {name: int(name) if self._are_numbers else label for label, name in enumerate(ordered, 1)}
        self._shapes = 0
        self._missed = 0

    def polygon(self, name: str, rings: Sequence[Floats]) -> None:
        """Fill a polygon. Each ring is (corners, 2), and one inside another is a hole."""
        lines, samples = self._labels.shape
        starts = self._checked(np.concatenate(rings))
        ends = np.concatenate([np.roll(ring, -1, axis=0) for ring in rings])
        first, stop = np.clip(np.ceil(np.array([starts[:, 1].min(), starts[:, 1].max()]) - 0.5), 0, lines).astype(int)

        painted = 0
        for line in range(first, stop):
            crosses = (starts[:, 1] <= line + 0.5) != (ends[:, 1] <= line + 0.5)
            (x0, y0), (x1, y1) = starts[crosses].T, ends[crosses].T
            crossings = np.sort(x0 + (line + 0.5 - y0) * (x1 - x0) / (y1 - y0))
            for left, right in np.clip(np.ceil(crossings - 0.5), 0, samples).astype(int).reshape(-1, 2):
                self._labels[line, left:right] = self._label_of.get(name, 0)
                painted += right - left
        self._count(painted > 0)

    def rectangle(self, name: str, corners: Floats) -> None:
        """Fill the rectangle between two opposite corners."""
        (x0, y0), (x1, y1) = corners
        self.polygon(name, [np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]])])

    def points(self, name: str, points: Floats) -> None:
        """Label the pixels in which these (points, 2) lie."""
        samples, lines = np.floor(self._checked(points)).astype(np.intp).T
        inside = (lines >= 0) & (lines < self._labels.shape[0]) & (samples >= 0) & (samples < self._labels.shape[1])
        self._labels[lines[inside], samples[inside]] = self._label_of.get(name, 0)
        self._count(bool(inside.any()))

    def line(self, name: str, corners: Floats) -> None:
        """Label the pixels along a line through these corners."""
        longest = 4 * sum(self._labels.shape)
        pieces = [
            np.linspace(start, end, min(int(2 * np.abs(end - start).max()) + 2, longest))
            for start, end in pairwise(self._checked(corners))
        ]
        self.points(name, np.concatenate([corners, *pieces]))

    def mask(self, name: str, mask: Mask) -> None:
        """Label the pixels of a mask that covers the whole map, at any resolution."""
        places = [
            (np.arange(own) + 0.5) * theirs // own for own, theirs in zip(self._labels.shape, mask.shape, strict=True)
        ]
        fitted = mask[np.ix_(*(each.astype(np.intp) for each in places))]
        self._labels[fitted] = self._label_of.get(name, 0)
        self._count(bool(fitted.any()))

    def finish(self, are_on_map: bool = False) -> LabelMap:
        """Return the map. Raises `InputError` if no shape lies on it. Shapes that `are_on_map` often reach further."""
        if self._missed == self._shapes:
            fault = f"none of its {self._shapes} shapes lies on the image" if self._shapes else "holds no shape for it"
            raise InputError(f"{self._path}: {fault}. Check that these are the labels of this image.")
        if self._missed:
            log.log(
                logging.INFO if are_on_map else logging.WARNING,
                "%s: %d of its %d shapes lie outside the image, or are too small to hold the centre of a pixel.",
                self._path,
                self._missed,
                self._shapes,
            )
        names = {label: name for name, label in self._label_of.items()}
        return label_map(self._path, self._labels, names=names, has_own_numbers=self._are_numbers)

    def _checked(self, points: Floats) -> Floats:
        if not (np.abs(points) < _MAX_COORDINATE).all():
            raise InputError(f"{self._path}: a shape has a coordinate that is not finite, or is huge. Export it again.")
        return points

    def _count(self, is_on_image: bool) -> None:
        self._shapes += 1
        self._missed += not is_on_image
