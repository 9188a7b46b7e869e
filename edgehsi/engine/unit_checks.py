"""Whether a source's lines hold the kind of values that a model has learned: counts, fractions or percent."""

import numpy as np

from edgehsi.core.limits import MAX_REFLECTANCE
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.model.model import Model

_MAX_PERCENT = 100 * MAX_REFLECTANCE
_MAX_RATIO = 25  # between the bright ends of two scenes in the same units; percent against fractions is 100
_MAX_PROBED_CLASSES = 256
_GIVE_REFERENCES = "Give --dark and --white, or --calibration, which is calibration.file in a station file."


def unit_warnings(model: Model | None, references: References, source: SourceInfo) -> list[str]:
    """List the reasons to distrust the labels, as sentences for the user. Clean input has none."""
    warnings = [references.exposure_mismatch(source.exposure_us)]
    if model:
        warnings.append(unit_mismatch(model, references, source) or _wrong_magnitude(model, references, source))
    return [warning for warning in warnings if warning]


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
            "Train it again with the references or, if its data were reflectance in whole numbers, with a "
            "'reflectance scale factor' in their header."
        )
    return None


def _wrong_magnitude(model: Model, references: References, source: SourceInfo) -> str | None:
    """Describe a mismatch that the size of the values suggests, since a table or an array does not tell its units."""
    class_peaks = np.abs(model.training.means[:, model.validator.used_bands]).max(axis=1)
    trained_peak = float(class_peaks.max())
    rounded_peak = float(f"{trained_peak:.2g}")
    opening = f"The model was trained on values up to about {rounded_peak:g}"

    if references.white is not None:
        if model.training.units == "reflectance" or trained_peak <= MAX_REFLECTANCE:
            return None
        if trained_peak > _MAX_PERCENT or _depends_on_scale(model, 1 / 100):
            return f"{opening}, but these lines become reflectance, from 0 to 1. Train it on such values."
    elif source.clips_as_counts and trained_peak <= MAX_REFLECTANCE:
        return f"{opening}, as of reflectance, but these lines are counts without a white reference. {_GIVE_REFERENCES}"
    elif source.bright_value and trained_peak:
        ratio = source.bright_value / trained_peak
        is_too_dim = ratio < 1 / _MAX_RATIO and source.bright_value < class_peaks.min() / 2  # not just a dark class
        if (is_too_dim or ratio > _MAX_RATIO) and _depends_on_scale(model, ratio):
            return f"{opening}, but these lines are {ratio:.2g} times that. Bring both to the same units."
    return None


def _depends_on_scale(model: Model, factor: float) -> bool:
    """Tell whether scaling the class means changes their labels. With an angle, or after SNV, it does not."""
    means = model.training.means[:_MAX_PROBED_CLASSES]
    return not np.array_equal(model.predict(means), model.predict(means * factor))
