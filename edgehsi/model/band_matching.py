"""Matching a sensor's bands to those of a model that was trained on another sensor."""

import logging

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi.core.resampling import resample, same_bands
from edgehsi.model.model import Model

log = logging.getLogger(__name__)


def map_to_model(model: Model, source: Bands, name: str = "the source") -> Affine:
    """Return the map from the source's bands to the model's. `name` is what messages call the source.

    Only the bands that the recipe uses must be covered. Raises InputError if they are not, or if the bands differ and
    either side lacks wavelengths.
    """
    if same_bands(model.bands, source):
        return Affine.identity(source.count)
    mismatch = f"The model is for {model.bands}, but {name} has {source}."
    if model.wavelengths_nm is None or source.wavelengths_nm is None:
        raise InputError(f"{mismatch} Without wavelengths they cannot be matched. Train on this sensor's data.")

    affine, covered = resample(source, model.bands)
    used_bands = model.validator.used_bands
    used = model.wavelengths_nm[used_bands]
    lacking = model.wavelengths_nm[used_bands & ~covered]
    if len(lacking):
        raise InputError(
            f"{mismatch} That leaves {len(lacking)} of the model's bands uncovered, from {lacking.min():g} to "
            f"{lacking.max():g} nm. Train on this sensor's data, or on the overlap with bands(low, high)."
        )

    has_one_tap_a_band = affine.take(np.flatnonzero(used_bands)).cost == len(used)
    if has_one_tap_a_band:
        log.info("%s The model's bands are among them, and are picked out.", mismatch)
        return affine
    log.warning("%s The overlap, %g-%g nm, is resampled to the model's bands.", mismatch, np.min(used), np.max(used))
    return affine
