"""Spectra that do not form an image, and labels that do."""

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
    """A table, a library, or the readings of a field spectrometer."""

    path: Path
    values: Array
    """(spectra, bands)"""
    bands: Bands
    names: tuple[str, ...]
    """One for each spectrum. Training takes equal names as one class."""
    good_bands: Mask | None = None
    units: Units = "unknown"
    is_example: Mask | None = None
    """False for readings that nobody named, or that were flagged as spoilt. Training leaves them out."""


@dataclass(frozen=True, eq=False)
class LabelMap:
    path: Path
    labels: Labels
    """(lines, samples), with 0 for unlabelled."""
    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, Colour] = field(default_factory=dict)
