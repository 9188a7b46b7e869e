"""Sets of separate spectra, and the label maps that go with cubes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from edgehsi.core.arrays import Array, Labels, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.classes import Colour

Units = Literal["reflectance", "counts", "unknown"]

# A file whose bright values lie below the first is on a scale of 0 to 1, and one above the second on another. Between
# them lie absorbances, and percentages of black material.
_MAX_FRACTION = 1.5
_MIN_OTHER_SCALE = 5
_BRIGHT_PERCENTILE = 95


@dataclass(frozen=True, eq=False)
class Spectra:
    """Spectra that do not form an image: a table, a library, or the readings of a field spectrometer."""

    path: Path
    values: Array
    """One spectrum a row, (spectra, bands)."""
    bands: Bands
    names: tuple[str, ...]
    """The name of each spectrum. Training takes equal names as one class."""
    good_bands: Mask | None = None
    """False for the bands that are marked as bad. None if none is."""
    units: Units = "unknown"
    is_example: Mask | None = None
    """False for readings that nobody named, or that were flagged as invalid. Training leaves them out.

    None if every spectrum may be trained on.
    """
    naming_files: tuple[Path | None, ...] | None = None
    """In a set from a folder: the file that each spectrum is named after, or None for one with a name of its own."""
    groups: tuple[str, ...] | None = None
    """The object that each spectrum was taken of, which is blank where that is unknown. None if it is for all."""


@dataclass(frozen=True, eq=False)
class LabelMap:
    """A label for each pixel of a cube, with the names and colours that its file gives to some or all labels."""

    path: Path
    labels: Labels
    """The labels, (lines, samples), with 0 for an unlabelled pixel."""
    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, Colour] = field(default_factory=dict)
    has_own_numbers: bool = True
    """False if the file gives only names or colours, so that its labels are our numbers and mean nothing elsewhere."""
    has_own_colours: bool = True
    """False if its colours are only those that edgehsi gives by default."""
    georeference: Mapping[str, str] = field(default_factory=dict)
    """ENVI header entries that place it on a map."""


def scale_mismatch(values_by_file: Mapping[str, Array]) -> str | None:
    """Return a warning if some files' spectra run from 0 to 1 and others' are percentages or counts, or else None."""
    finite = {name: values[np.isfinite(values)] for name, values in values_by_file.items()}
    levels = {name: np.percentile(np.abs(each), _BRIGHT_PERCENTILE) for name, each in finite.items() if each.size}
    if not levels:
        return None
    lowest = min(levels, key=levels.__getitem__)
    highest = max(levels, key=levels.__getitem__)
    if levels[lowest] > _MAX_FRACTION or levels[highest] < _MIN_OTHER_SCALE:
        return None
    return (
        f"The files seem to be on different scales: {lowest} reaches about {levels[lowest]:.2g}, and {highest} about "
        f"{levels[highest]:,.0f}. Save them all in the same units, such as reflectance from 0 to 1."
    )
