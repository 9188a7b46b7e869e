"""Sets of separate spectra, and the label maps that go with cubes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from edgehsi.core.arrays import Array, Labels, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.classes import Colour

Units = Literal["reflectance", "counts", "unknown"]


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


@dataclass(frozen=True, eq=False)
class LabelMap:
    """A label for each pixel of a cube, with the names and colours that its file gives to some or all labels."""

    path: Path
    labels: Labels
    """The labels, (lines, samples), with 0 for an unlabelled pixel."""
    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, Colour] = field(default_factory=dict)
