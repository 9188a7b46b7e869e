"""Reasons to distrust the labels: these lines do not hold the kind of values that the model has learned."""

import numpy as np

from edgehsi.core.limits import MOST_REFLECTANCE
from edgehsi.model.model import Model
from edgehsi.sinks.base import Setup

_MOST_PERCENT = 100 * MOST_REFLECTANCE
_WIDEST_RATIO = 25  # between the bright ends of two scenes in the same units; percent against fractions is 100
_GIVE_REFERENCES = "Give --dark and --white, or --calibration, which is calibration.file in a station file."


def doubts(setup: Setup) -> list[str]:
    return list(filter(None, [setup.references.exposure_mismatch(setup.source.exposure_us), _doubt_of_values(setup)]))


def wrong_units(setup: Setup) -> str | None:
    """Where the model knows what it was trained on."""
    units = setup.model.training.units if setup.model else "unknown"
    if units == "reflectance" and setup.references.white is None and setup.source.gives_counts:
        return (
            "The model was trained on reflectance, but these lines are counts without a white reference. "
            + _GIVE_REFERENCES
        )
    if units == "counts" and setup.references.white is not None:
        return (
            "The model was trained on counts without references, but these lines become reflectance. "
            "Train it again with the references or, if its data were reflectance in whole numbers, with a "
            "'reflectance scale factor' in their header."
        )
    return None


def _doubt_of_values(setup: Setup) -> str | None:
    """Also judged by the size of the values, since a table or an array does not tell its units."""
    model, source = setup.model, setup.source
    if (certain := wrong_units(setup)) or model is None:
        return certain
    peaks = np.abs(model.training.means[:, model.screen.used_bands]).max(axis=1)
    trained = float(peaks.max())
    told = f"The model was trained on values up to about {float(f'{trained:.2g}'):g}"
    if setup.references.white is not None:
        if model.training.units == "reflectance" or trained <= MOST_REFLECTANCE:
            return None
        if trained > _MOST_PERCENT or _depends_on_scale(model, 1 / 100):
            return f"{told}, but these lines become reflectance, from 0 to 1. Train it on such values."
    elif source.clips_as_counts and trained <= MOST_REFLECTANCE:
        return f"{told}, as of reflectance, but these lines are counts without a white reference. {_GIVE_REFERENCES}"
    elif source.bright_value and trained:
        ratio = source.bright_value / trained
        is_too_dim = ratio < 1 / _WIDEST_RATIO and source.bright_value < peaks.min() / 2  # not just a dark class
        if (is_too_dim or ratio > _WIDEST_RATIO) and _depends_on_scale(model, ratio):
            return f"{told}, but these lines are {ratio:.2g} times that. Bring both to the same units."
    return None


def _depends_on_scale(model: Model, factor: float) -> bool:
    """An angle does not, nor anything after SNV."""
    means = model.training.means[:256]
    return not np.array_equal(model.predict(means), model.predict(means * factor))
