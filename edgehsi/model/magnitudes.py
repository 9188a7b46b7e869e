"""Whether values are of the size that a model has learned, since a table or an array does not tell its units."""

from typing import Protocol

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.cube import bright_value
from edgehsi.core.limits import MAX_REFLECTANCE
from edgehsi.core.line import LineResult
from edgehsi.model.parts import TrainingRecord
from edgehsi.model.pixel_validator import PixelValidator

MAX_PERCENT = 100 * MAX_REFLECTANCE
_MAX_RATIO = 25  # between the bright ends of two scenes in the same units; percent against fractions is 100
_MAX_PROBED_CLASSES = 256
_MAX_PROBED_SPECTRA = 256


class Trained(Protocol):
    """What is needed of a `Model`, which itself uses this module."""

    @property
    def training(self) -> TrainingRecord:
        """What it remembers of its training data."""

    @property
    def validator(self) -> PixelValidator:
        """The check of its input pixels."""

    def classify(self, spectra: Array) -> LineResult:
        """Classify (pixels, bands) spectra."""


def class_peaks(model: Trained) -> Array:
    """Return the largest value of each class's mean spectrum, in the bands that the model uses."""
    return np.asarray(np.abs(model.training.means[:, model.validator.used_bands]).max(axis=1))


def trained_on(model: Trained) -> str:
    """Begin a sentence with the size of the model's training values."""
    rounded_peak = float(f"{class_peaks(model).max():.2g}")
    return f"The model was trained on values up to about {rounded_peak:g}"


def magnitude_mismatch(model: Trained, bright: float, subject: str, is_whole_scene: bool = True) -> str | None:
    """Describe how values with this `bright` end are of another size than the model's, if that bears on its labels.

    `subject` is what the sentence calls them. Less than a whole scene may well be all dark, and is judged more mildly.
    """
    peaks = class_peaks(model)
    if not peaks.max():
        return None
    ratio = bright / peaks.max()
    is_too_dim = ratio < 1 / _MAX_RATIO and bright < peaks.min() / 2  # not just a dark class
    if not is_whole_scene:
        is_too_dim &= bright <= MAX_REFLECTANCE < peaks.max()
    if (is_too_dim or ratio > _MAX_RATIO) and depends_on_scale(model, ratio):
        return f"{trained_on(model)}, but {subject} are {ratio:.2g} times that. Bring both to the same units."

    # A recipe that ignores scale is still misled by counts, which have the lamp's spectrum in them.
    if model.training.units == "reflectance" and bright > MAX_PERCENT and ratio > _MAX_RATIO:
        return (
            f"The model was trained on reflectance, but {subject} reach about {bright:,.0f}, as counts do. "
            "Calibrate them with a white reference or, if they are scaled reflectance, divide them by their scale."
        )
    return None


def spectra_mismatch(model: Trained, spectra: Array) -> str | None:
    """Describe how some of these (..., bands) spectra are of another size than the model's, or return None."""
    count = spectra.size // spectra.shape[-1]
    places = np.unravel_index(np.arange(0, count, 1 + count // _MAX_PROBED_SPECTRA), spectra.shape[:-1])
    bright = bright_value([spectra[places][:, model.validator.used_bands]])
    return None if bright is None else magnitude_mismatch(model, bright, "these spectra", is_whole_scene=False)


def depends_on_scale(model: Trained, factor: float) -> bool:
    """Tell whether scaling the class means changes their labels. With an angle, or after SNV, it does not."""
    means = model.training.means[:_MAX_PROBED_CLASSES]
    return not np.array_equal(model.classify(means).labels, model.classify(means * factor).labels)
