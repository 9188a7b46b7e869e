"""Matching a source's bands to a model's, where they lie at other wavelengths or some of them are bad."""

import logging

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Mask
from edgehsi.core.bands import Bands, format_ranges
from edgehsi.core.errors import InputError
from edgehsi.core.resampling import resample, same_bands
from edgehsi.model.model import Model

log = logging.getLogger(__name__)

_MAX_FILLED_SHARE = 0.25  # of the bands that a model uses
_MAX_PROBED_CLASSES = 256
_MAX_SHAPE_FACTOR = 10


def map_to_model(model: Model, source: Bands, name: str = "the source", good_bands: Mask | None = None) -> Affine:
    """Return the map from the source's bands to the model's. `name` is what messages call the source.

    Only the bands that the recipe uses must be covered. Those that are not among the source's `good_bands` are
    interpolated, with a warning. Raises InputError if the model cannot be served in these ways.
    """
    affine = _resampling(model, source, name)
    if good_bands is None or good_bands.all():
        return affine

    rows = zip(affine.starts, affine.stops, affine.taps, strict=True)
    is_spoiled = np.array([taps[~good_bands[start:stop]].any() for start, stop, taps in rows])
    # An older model may have been trained on a band of zeros, and then expects just that.
    needed = is_spoiled & model.validator.used_bands & model.training.means.any(axis=0)
    if not needed.any():
        return affine

    numbers = format_ranges(np.flatnonzero(affine.inputs_for(needed) & ~good_bands) + 1)
    problem = f"The model uses bands {numbers:.120} of {name}, which are marked as bad, empty or without light."
    has_values = np.array([len(taps) > 0 for taps in affine.taps])
    filling = _filling(model, needed, ~is_spoiled & has_values & model.good_bands)
    if filling is None or not _keeps_classes(model, filling):
        raise InputError(
            f"{problem} The other bands cannot stand in for them. Train without them: on this source's data, "
            "or with bands(low, high) in the recipe."
        )
    log.warning("%s They are interpolated from their neighbours. A model trained without them is surer.", problem)
    return affine.then(filling)


def needed_bands(model: Model, source: Bands, name: str) -> Mask:
    """Mark the source's bands that the model reads. Raises InputError if they do not cover those that it needs."""
    affine, covered = resample(source, model.bands)
    if not covered[model.validator.used_bands].all():
        affine = _resampling(model, source, name)  # which says why not
    return affine.inputs_for(model.validator.used_bands)


def _filling(model: Model, needed: Mask, is_donor: Mask) -> Affine | None:
    """Return the map within the model's bands that interpolates the `needed` ones, or None if too many are.

    The straight line between two donors is bent to the shape of the mean training spectrum. That restores what all
    materials share, such as an absorption of the air, and still scales with a pixel's brightness.
    """
    donors = np.flatnonzero(is_donor)
    if not len(donors) or needed.sum() > _MAX_FILLED_SHARE * model.validator.used_bands.sum():
        return None

    mean = model.training.means.mean(axis=0)
    rows = [(band, np.ones(1)) for band in range(model.bands.count)]
    for band in np.flatnonzero(needed):
        in_segment = donors[model.bands.segment_of_band[donors] == model.bands.segment_of_band[band]]
        near = in_segment if len(in_segment) else donors
        after = int(np.searchsorted(near, band))
        first = near[max(after - 1, 0)]
        last = near[min(after, len(near) - 1)]

        taps = np.zeros(last - first + 1)
        share = (band - first) / (last - first) if last > first else 0
        taps[0] += 1 - share
        taps[-1] += share
        straight = taps @ mean[first : last + 1]
        if straight > 0 and 0 < mean[band] < _MAX_SHAPE_FACTOR * straight:
            taps *= mean[band] / straight
        rows[band] = (first, taps)
    return Affine.from_rows(model.bands.count, rows)


def _keeps_classes(model: Model, filling: Affine) -> bool:
    """Tell whether the mean spectrum of every class keeps its label when bands are filled in."""
    means = model.training.means[:_MAX_PROBED_CLASSES]
    return np.array_equal(model.classify(means).labels, model.classify(filling.apply(means)).labels)


def _resampling(model: Model, source: Bands, name: str) -> Affine:
    """Return the map from the source's wavelengths to the model's."""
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
