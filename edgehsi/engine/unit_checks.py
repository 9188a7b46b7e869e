"""Whether a source's lines hold the kind of values that a model has learned: counts, fractions or percent."""

import numpy as np

from edgehsi.core.limits import MAX_REFLECTANCE
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.model.model import Model

_MAX_PERCENT = 100 * MAX_REFLECTANCE
_MAX_RATIO = 25  # between the bright ends of two scenes in the same units; percent against fractions is 100
_GIVE_REFERENCES = "Give --dark and --white, or --calibration, which is calibration.file in a station file."


def unit_warnings(model: Model | None, references: References, source: SourceInfo) -> list[str]:
    """Reasons to distrust the labels, as sentences for the user. Clean input has none."""
    warnings = [references.exposure_mismatch(source.exposure_us)]
    if model:
        warnings.append(wrong_units(model, references, source) or _wrong_magnitude(model, references, source))
    return [warning for warning in warnings if warning]


def wrong_units(model: Model, references: References, source: SourceInfo) -> str | None:
    """Describe a mismatch that is certain, because the model knows the units that it was trained on."""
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
    """Judge by the size of the values, since a table or an array does not tell its units."""
    peaks = np.abs(model.training.means[:, model.validator.used_bands]).max(axis=1)
    trained = float(peaks.max())
    told = f"The model was trained on values up to about {float(f'{trained:.2g}'):g}"
    if references.white is not None:
        if model.training.units == "reflectance" or trained <= MAX_REFLECTANCE:
            return None
        if trained > _MAX_PERCENT or _depends_on_scale(model, 1 / 100):
            return f"{told}, but these lines become reflectance, from 0 to 1. Train it on such values."
    elif source.clips_as_counts and trained <= MAX_REFLECTANCE:
        return f"{told}, as of reflectance, but these lines are counts without a white reference. {_GIVE_REFERENCES}"
    elif source.bright_value and trained:
        ratio = source.bright_value / trained
        is_too_dim = ratio < 1 / _MAX_RATIO and source.bright_value < peaks.min() / 2  # not just a dark class
        if (is_too_dim or ratio > _MAX_RATIO) and _depends_on_scale(model, ratio):
            return f"{told}, but these lines are {ratio:.2g} times that. Bring both to the same units."
    return None


def _depends_on_scale(model: Model, factor: float) -> bool:
    """An angle does not, nor anything after SNV."""
    means = model.training.means[:256]
    return not np.array_equal(model.predict(means), model.predict(means * factor))
