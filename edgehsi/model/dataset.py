"""Labelled pixels, and where they came from."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from edgehsi.core.arrays import Array, Indices, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo
from edgehsi.core.limits import MAX_CLASSES
from edgehsi.core.spectra import Units
from edgehsi.steps.sampling import fair_sample

log = logging.getLogger(__name__)

_MAX_VALUES = 40_000_000
_MAX_PIXELS = 200_000
_VALUE_CHUNK = 12_000_000


@dataclass(frozen=True)
class Origin:
    """A cube, or a table, whose rows count as lines of one sample."""

    lines: int
    samples: int
    read: Callable[[int, int], Array] | None = None
    """Gives a cube's lines from start to stop, as (lines, samples, bands)."""
    fingerprint: str | None = None


@dataclass(frozen=True, eq=False)
class Window:
    """Lines of one cube, and the dataset's pixels for which they were read."""

    values: Array
    rows: Indices
    pixels: Indices
    """The flat positions of those rows in the window."""


@dataclass(frozen=True, eq=False)
class Dataset:
    spectra: Array
    """(pixels, bands)"""
    targets: Indices
    """Positions in `classes`."""
    classes: tuple[ClassInfo, ...]
    bands: Bands
    good_bands: Mask
    units: Units = "unknown"
    origins: tuple[Origin, ...] = ()
    places: Indices | None = None
    """(pixels, 3): each pixel's position in `origins`, its line and its sample."""

    def take(self, rows: Mask | Indices) -> "Dataset":
        places = None if self.places is None else self.places[rows]
        return replace(self, spectra=self.spectra[rows], targets=self.targets[rows], places=places)

    @property
    def has_images(self) -> bool:
        return any(origin.read for origin in self.origins)

    def windows(self, margin_lines: int) -> Iterator[Window]:
        """Every pixel that lies in a cube, once, with the lines around it. Stretches without any are not read."""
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
    """More would cost memory and teach little."""
    kept = fair_sample(targets, min(_MAX_PIXELS, max(_MAX_VALUES // bands, MAX_CLASSES)))
    if len(kept) < len(targets):
        log.warning("Training on %d of %d pixels; small classes stay whole.", len(kept), len(targets))
    return kept
