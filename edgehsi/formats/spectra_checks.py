"""Handling missing values in spectra that have just been read."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from edgehsi.core.bands import format_ranges
from edgehsi.core.errors import InputError
from edgehsi.core.fill_values import FILL_VALUES, MIN_HUGE_MARKER
from edgehsi.core.spectra import Spectra
from edgehsi.formats.text import listing

log = logging.getLogger(__name__)

_LOWEST_USUAL_VALUE = -500  # among values that go lower, such as dark-subtracted noise, a fill value may be one of them


def complete_spectra(spectra: Spectra, places: Sequence[str] | None = None) -> Spectra:
    """Mark bands that no spectrum has as bad, then leave out each spectrum that lacks a good band, and say so.

    `places` tells where each spectrum stands in its file, such as "row 7". Raises `InputError` if none is left.
    """
    spectra = _without_fill_values(spectra)
    present = np.isfinite(spectra.values)
    marked = spectra.bands.usable(spectra.good_bands)
    good = marked & present.any(axis=0)
    is_complete = np.asarray(present[:, good].all(axis=1))
    if not good.any() or not is_complete.any():
        raise InputError(f"{spectra.path}: every spectrum has missing values. Fill or remove the empty cells.")

    if (good != marked).any():
        empty = format_ranges(np.flatnonzero(good != marked) + 1)
        log.warning("%s: no spectrum has a value in bands %s, so these are marked as bad.", spectra.path, empty)
    if not is_complete.all():
        dropped = []
        for index in np.flatnonzero(~is_complete).tolist():
            place = places[index] if places else f"no. {index + 1}"
            dropped.append(f"{spectra.names[index]!r} ({place})")
        log.warning(
            "%s: left out %d of %d spectra for missing values: %s.",
            spectra.path,
            len(dropped),
            len(is_complete),
            listing(dropped, most=20),
        )

    names = tuple(compress(spectra.names, is_complete))
    groups = None if spectra.groups is None else tuple(compress(spectra.groups, is_complete))
    is_example = None if spectra.is_example is None else spectra.is_example[is_complete]
    good_bands = None if good.all() else good
    values = spectra.values[is_complete]
    return replace(spectra, values=values, names=names, good_bands=good_bands, is_example=is_example, groups=groups)


def _without_fill_values(spectra: Spectra) -> Spectra:
    """Turn the usual marks of a missing value into NaN, with a warning that names them."""
    values = spectra.values
    is_huge = np.isfinite(values) & (np.abs(values) > MIN_HUGE_MARKER)
    is_fill = np.isin(values, FILL_VALUES)
    if (values[~is_fill & ~is_huge] < _LOWEST_USUAL_VALUE).any():
        is_fill[:] = False
    is_missing = is_fill | is_huge
    if not is_missing.any():
        return spectra
    marks = listing(f"{value:g}" for value in np.unique(values[is_missing]))
    log.warning("%s: %s is taken to mark a missing value, in %d places.", spectra.path, marks, is_missing.sum())
    return replace(spectra, values=np.where(is_missing, np.nan, values))
