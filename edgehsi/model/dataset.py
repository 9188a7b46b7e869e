"""Labelled pixels, and where they came from."""

import logging
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from edgehsi.core.arrays import Array, Indices, Labels, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo
from edgehsi.core.errors import InputError, suggest
from edgehsi.core.limits import MAX_CLASSES
from edgehsi.core.spectra import Units
from edgehsi.steps.folding import NO_GROUP
from edgehsi.steps.sampling import fair_sample

log = logging.getLogger(__name__)

_MAX_VALUES = 40_000_000  # pixels times bands, in a dataset
_MAX_PIXELS = 200_000
_VALUE_CHUNK = 12_000_000  # the same in a window, without its margins


@dataclass(frozen=True, eq=False)
class Origin:
    """One file or array that training pixels came from: a cube, or a table, whose rows count as lines of one sample."""

    lines: int
    samples: int
    read: Callable[[int, int], Array] | None = None
    """Gives a cube's lines from start up to stop, as (lines, samples, bands). None for a table."""
    fingerprint: str | None = None
    """The cube's `Cube.fingerprint`. None for a table or an array."""
    name: str = "the data"
    found: Indices | None = None
    """How many of its pixels or spectra are labelled as each class of the dataset, as it was gathered."""


@dataclass(frozen=True, eq=False)
class Window:
    """Consecutive lines of one cube, read to give some of a dataset's pixels their neighbours."""

    values: Array
    """The lines, as (lines, samples, bands)."""
    rows: Indices
    """The rows of the dataset for which they were read."""
    pixels: Indices
    """Where each of those lies in the window, as line * samples + sample."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """The labelled pixels that a recipe is fitted to, one a row, with the means to read their neighbours."""

    spectra: Array
    """The spectra, (pixels, bands), with the bad bands still in them."""
    targets: Indices
    """The position of each pixel's class in `classes`."""
    classes: tuple[ClassInfo, ...]
    bands: Bands
    good_bands: Mask
    units: Units = "unknown"
    origins: tuple[Origin, ...] = ()
    places: Indices | None = None
    """Where each pixel came from, (pixels, 3): the position of its origin in `origins`, its line and its sample."""
    groups: Indices | None = None
    """The object or painted region of each pixel, or `NO_GROUP`. Validation holds each out whole."""
    group_names: Mapping[int, str] = field(default_factory=dict)
    """The names of those groups that a table names."""

    def take(self, rows: Mask | Indices) -> "Dataset":
        """Return a dataset of only these pixels. It keeps all the classes and origins."""
        places = None if self.places is None else self.places[rows]
        groups = None if self.groups is None else self.groups[rows]
        return replace(self, spectra=self.spectra[rows], targets=self.targets[rows], places=places, groups=groups)

    def joined(self, other: "Dataset") -> "Dataset":
        """Return it with the pixels of another part of the same dataset added."""
        fields = [name for name in ("spectra", "targets", "places", "groups") if getattr(self, name) is not None]
        arrays: dict[str, Any] = {name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in fields}
        return replace(self, **arrays)

    def with_background(self, names: Collection[str]) -> "Dataset":
        """Return it with these classes, and no others, as the background. Raises InputError for an unknown name."""
        known = [each.name for each in self.classes]
        for name in names:
            if name not in known:
                raise InputError(f"The background {name!r} is not among the classes. {suggest(name, known):.300}")
        return replace(self, classes=tuple(replace(each, background=each.name in names) for each in self.classes))

    @property
    def known_groups(self) -> Indices:
        """`groups`, with `NO_GROUP` for every pixel if there are none."""
        return np.full(len(self.targets), NO_GROUP) if self.groups is None else self.groups

    @property
    def objects(self) -> Indices:
        """`groups`, with a number of its own for each pixel that has none."""
        groups = self.known_groups
        return np.where(groups == NO_GROUP, groups.max() + 1 + np.arange(len(groups)), groups)

    @property
    def labels(self) -> Labels:
        """The label of each pixel's class."""
        return np.array([each.label for each in self.classes], np.uint16)[self.targets]

    @property
    def has_images(self) -> bool:
        """Whether any origin is an image, which pooling steps need for training."""
        return any(origin.read for origin in self.origins)

    def windows(self, margin_lines: int) -> Iterator[Window]:
        """Yield windows in which every pixel that lies in a cube is listed once.

        Each has `margin_lines` before and after its pixels, as far as the cube goes. Stretches of a cube without any of
        the pixels are not read.
        """
        for number, origin in enumerate(self.origins):
            if origin.read is None or self.places is None:
                continue
            rows = np.flatnonzero(self.places[:, 0] == number)
            max_lines = max(_VALUE_CHUNK // (origin.samples * self.bands.count), 2 * margin_lines, 1)
            while len(rows):
                lines = self.places[rows, 1]
                inside = lines < lines.min() + max_lines
                start = max(lines.min() - margin_lines, 0)
                stop = min(lines[inside].max() + margin_lines + 1, origin.lines)
                pixels = (lines[inside] - start) * origin.samples + self.places[rows[inside], 2]
                yield Window(origin.read(start, stop), rows[inside], pixels)
                rows = rows[~inside]


def pixels_to_keep(targets: Indices, bands: int) -> Indices:
    """Choose the rows to train on, with a warning if that is not all. More would cost memory and teach little."""
    max_pixels = min(_MAX_PIXELS, max(_MAX_VALUES // bands, MAX_CLASSES))
    kept = fair_sample(targets, max_pixels)
    if len(kept) < len(targets):
        log.warning("Training on %d of %d pixels; small classes stay whole.", len(kept), len(targets))
    return kept
