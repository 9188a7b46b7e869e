"""What a trained model consists of, which is also what a model file holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from edgehsi.core.arrays import Floats, Indices, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo
from edgehsi.core.spectra import Units
from edgehsi.steps.base import Examples, Step


@dataclass(frozen=True, eq=False)
class TrainingRecord:
    """What a model remembers of its training data."""

    pixels: tuple[int, ...]
    """The number of training pixels in each class."""
    means: Floats
    """The mean spectrum of each class, (classes, bands), with 0 in the bands that had no valid values."""
    units: Units
    """The units of the data: reflectance if references were applied, and counts for integers without them."""
    places: Mapping[str, Indices]
    """The flat positions of the training pixels in each cube, by its fingerprint."""
    sample: Examples | None = None
    """Some of the training spectra in the good bands, for `adapt` and for telling unfamiliar material.

    They are what the steps after any `transfer` take. Older models have none, and nor does one of a large library.
    """


@dataclass(frozen=True, eq=False, repr=False)
class ModelParts:
    """The data of a model. `Model` adds what can be done with them."""

    recipe: str
    """The recipe as the user typed it, with single spaces."""
    classes: tuple[ClassInfo, ...]
    bands: Bands
    """The bands of the training data, the bad ones included."""
    good_bands: Mask
    """False for the bad bands, which are dropped before the first step."""
    steps: Sequence[Step]
    """The fitted steps, in running order."""
    training: TrainingRecord
