"""Whether a source's lines hold the kind of values that a model has learned: counts, fractions or percent."""

import numpy as np

from edgehsi.core.alarms import Alarm, AlarmKind
from edgehsi.core.arrays import Floats
from edgehsi.core.limits import MAX_REFLECTANCE
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.model.magnitudes import MAX_PERCENT, class_peaks, depends_on_scale, magnitude_mismatch, trained_on
from edgehsi.model.model import Model

_MIN_WHITE_COUNTS = 50  # a white that is mostly above this is taken to be in counts
_GIVE_REFERENCES = (
    "Give --dark and --white, or --calibration, which is calibration.file in a station file. "
    "For reflectance in whole numbers, give --reflectance-scale."
)


def unit_warnings(model: Model | None, references: References, source: SourceInfo) -> list[str]:
    """List the reasons to distrust the labels, as sentences for the user. Clean input has none."""
    warnings: list[str] = []
    if text := references.exposure_mismatch(source.exposure_us):
        warnings.append(Alarm(AlarmKind.EXPOSURE_CHANGED, text))
    if model and (text := unit_mismatch(model, references, source) or _wrong_magnitude(model, references, source)):
        warnings.append(Alarm(AlarmKind.WRONG_UNITS, text))
    return warnings


def unit_mismatch(model: Model, references: References, source: SourceInfo) -> str | None:
    """Describe a mismatch that is certain because the model knows its training units, or return None."""
    units = model.training.units
    if units == "reflectance" and references.white is None and source.gives_counts:
        return (
            "The model was trained on reflectance, but these lines are counts without a white reference. "
            + _GIVE_REFERENCES
        )
    if units == "counts" and references.white is not None:
        return (
            "The model was trained on counts without references, but these lines become reflectance. "
            "Train it again with the references or, if its data were reflectance in whole numbers, with "
            "--reflectance-scale."
        )
    return None


def calibrating_twice(bright_value: float | None, white: Floats) -> str | None:
    """Describe how a white in counts would be applied to values that are reflectance already, or return None."""
    is_white_in_counts = np.count_nonzero(white > _MIN_WHITE_COUNTS) > np.count_nonzero(white <= _MIN_WHITE_COUNTS)
    if not bright_value or bright_value > MAX_REFLECTANCE or not is_white_in_counts:
        return None
    return (
        f"its values reach about {bright_value:.2g}, so they are reflectance already, while the white reference is in "
        "counts. Leave out the references."
    )


def _wrong_magnitude(model: Model, references: References, source: SourceInfo) -> str | None:
    """Describe a mismatch that the size of the values suggests, since a table or an array does not tell its units."""
    trained_peak = class_peaks(model).max()
    opening = trained_on(model)
    if references.white is not None:
        if model.training.units == "reflectance" or trained_peak <= MAX_REFLECTANCE:
            return None
        if trained_peak > MAX_PERCENT or depends_on_scale(model, 1 / 100):
            return f"{opening}, but these lines become reflectance, from 0 to 1. Train it on such values."
    elif source.clips_as_counts and trained_peak <= MAX_REFLECTANCE:
        return f"{opening}, as of reflectance, but these lines are counts without a white reference. {_GIVE_REFERENCES}"
    elif source.bright_value:
        return magnitude_mismatch(model, source.bright_value, "these lines", is_whole_scene=not source.live)
    return None
