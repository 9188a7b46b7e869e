"""Putting new labelled or unlabelled spectra into a model's bands and classes, for `evaluate` and `adapt`."""

import logging
from collections.abc import Sequence

import numpy as np

from edgehsi.core.arrays import Array, Floats, Indices, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.class_matching import ClassKey, match_classes
from edgehsi.model.band_matching import map_to_model
from edgehsi.model.magnitudes import spectra_mismatch
from edgehsi.model.model import Model

log = logging.getLogger(__name__)

UNKNOWN = -1
"""The position of a class that the model does not have."""


class BandConversion:
    """Takes (pixels, bands) of one source to the model's bands as a run would, with the same messages."""

    def __init__(self, model: Model, bands: Bands, good_bands: Mask | None, name: str) -> None:
        self._model = model
        self._affine = map_to_model(model, bands, name, good_bands)
        self._needed = self._affine.inputs_for(model.validator.used_bands)
        self._usable = bands.usable(good_bands)

    def __call__(self, spectra: Array) -> Floats:
        """Convert spectra. One that lacks a band that the model needs becomes NaN throughout."""
        is_known = np.isfinite(spectra)
        converted = self._affine.apply(np.where(is_known & (self._usable | self._needed), spectra, 0))
        converted[~is_known[:, self._needed].all(axis=1)] = np.nan
        return converted

    def checked(self, spectra: Array) -> Floats:
        """Convert spectra, and warn if they seem to be in other units than the model's."""
        converted = self(spectra)
        if mismatch := spectra_mismatch(self._model, converted):
            log.warning("%s", mismatch)
        return converted


def class_positions(model: Model, keys: Sequence[ClassKey]) -> Indices:
    """Return where each of a file's classes stands among the model's, or `UNKNOWN`."""
    matches = match_classes([ClassKey.of(each.label, each.name) for each in model.classes], keys)
    positions = {each.label: at for at, each in enumerate(model.classes)}
    return np.array([positions.get(matches.labels.get(key.label, 0), UNKNOWN) for key in keys], np.intp)
