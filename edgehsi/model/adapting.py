"""A model meets a sensor that it was not trained on."""

import logging

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi.core.resampling import resample, same_bands
from edgehsi.model.model import Model

log = logging.getLogger(__name__)


def map_to_model(model: Model, source: Bands, name: str = "the source") -> Affine:
    """The map from the source's bands to the model's. Only the bands that the recipe uses must be covered."""
    if same_bands(model.bands, source):
        return Affine.identity(source.count)
    mismatch = f"The model is for {model.bands}, but {name} has {source}."
    if model.wavelengths_nm is None or source.wavelengths_nm is None:
        raise InputError(f"{mismatch} Without wavelengths they cannot be matched. Train on this sensor's data.")
    affine, covered = resample(source, model.bands)
    used = model.wavelengths_nm[model.validator.used_bands]
    lacking = model.wavelengths_nm[model.validator.used_bands & ~covered]
    if len(lacking):
        raise InputError(
            f"{mismatch} That leaves {len(lacking)} of the model's bands uncovered, from {lacking.min():g} to "
            f"{lacking.max():g} nm. Train on this sensor's data, or on the overlap with bands(low, high)."
        )
    if affine.take(np.flatnonzero(model.validator.used_bands)).cost == len(used):
        log.info("%s The model's bands are among them, and are picked out.", mismatch)
        return affine
    log.warning("%s The overlap, %g-%g nm, is resampled to the model's bands.", mismatch, np.min(used), np.max(used))
    return affine
