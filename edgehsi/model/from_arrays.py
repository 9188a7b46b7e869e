"""Training data from arrays."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.arrays import Array, Indices
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo, default_colour
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_BANDS, MAX_LABEL, check_limit
from edgehsi.model.dataset import Dataset, Origin, pixels_to_keep
from edgehsi.model.model import as_spectra
from edgehsi.model.regions import painted_regions

log = logging.getLogger(__name__)


def dataset_of(spectra: ArrayLike, labels: ArrayLike | None, wavelengths_nm: ArrayLike | None = None) -> Dataset:
    """Check a user's (pixels, bands) spectra or (lines, samples, bands) image, and take its labelled pixels.

    `labels` has one entry for each spectrum. With None, all the pixels form one class.
    """
    values = as_spectra(spectra)
    if values.ndim not in (2, 3) or not values.size:
        raise InputError(f"Training takes spectra as (pixels, bands), but the shape is {values.shape}.")
    check_limit("The spectra", "bands", values.shape[-1], MAX_BANDS)
    shape = values.shape[:-1]
    if labels is None:
        labels = np.ones(shape, np.uint8)
    labelled, targets, classes = number_labels(labels, shape)
    bands = Bands.of(values.shape[-1], wavelengths_nm)
    kept = pixels_to_keep(targets, bands.count)

    if values.ndim == 3:
        image = values
        origin = Origin(len(image), image.shape[1], lambda start, stop: image[start:stop])
    else:
        image = values[:, None]
        origin = Origin(len(image), 1)
    lines, samples = np.divmod(labelled[kept], origin.samples)
    places = np.column_stack([np.zeros_like(lines), lines, samples])
    good_bands = np.ones(bands.count, dtype=bool)
    groups = painted_regions(labelled, targets, origin.samples)[kept] if values.ndim == 3 else None
    return Dataset(
        image[lines, samples], targets[kept], classes, bands, good_bands, "unknown", (origin,), places, groups
    )


def with_groups(data: Dataset, groups: ArrayLike) -> Dataset:
    """Give a dataset of one array or cube the user's groups, which are names or numbers, one for each spectrum."""
    assert data.places is not None
    (origin,) = data.origins
    given = np.asarray(groups)
    shape = (origin.lines, origin.samples) if origin.read else (origin.lines,)
    if given.shape != shape:
        raise InputError(f"Expected groups of the shape {shape}, one a spectrum, but their shape is {given.shape}.")
    own = given.reshape(origin.lines, origin.samples)[data.places[:, 1], data.places[:, 2]]
    names, numbers = np.unique(own.astype(str), return_inverse=True)
    return replace(data, groups=numbers, group_names=dict(enumerate(names.tolist())))


def number_labels(labels: ArrayLike, shape: tuple[int, ...]) -> tuple[Indices, Indices, tuple[ClassInfo, ...]]:
    """Turn a user's labels, which are names or whole numbers and must have this shape, into classes.

    Returns the flat positions of the labelled pixels, the position of each one's class, and the classes. A pixel is
    unlabelled if its label is 0, or is masked in a masked array.
    """
    given = np.asarray(labels)
    if given.shape != shape:
        wanted = " x ".join(map(str, shape))
        raise InputError(f"Expected {wanted} labels, one a spectrum, but their shape is {given.shape}.")
    unmasked = np.flatnonzero(~np.ma.getmaskarray(labels if np.ma.isMaskedArray(labels) else given))
    labelled, targets, classes = _read_labels(given.ravel()[unmasked])
    if len(shape) == 1 and len(labelled) < len(unmasked):
        log.warning("Label 0 means unlabelled, so %d spectra are left out.", len(unmasked) - len(labelled))
    return unmasked[labelled], targets, classes


def _read_labels(labels: Array) -> tuple[Indices, Indices, tuple[ClassInfo, ...]]:
    """Do the work of `number_labels` for a flat array without a mask."""
    if labels.dtype.kind == "O" and not any(isinstance(each, str) for each in labels):
        labels = np.array(labels.tolist())
    if labels.dtype.kind in "USOT":  # text of any kind, or objects with names among them
        labelled = np.arange(len(labels))
        names, targets = np.unique(np.array([_as_name(each) for each in labels]), return_inverse=True)
        values = np.arange(1, len(names) + 1)
    else:
        if not _are_label_values(labels):
            raise InputError(f"Labels must be names, or whole numbers from 1 to {MAX_LABEL} with 0 for unlabelled.")
        labelled = np.flatnonzero(labels)
        values, targets = np.unique(labels[labelled].astype(np.int64), return_inverse=True)
        names = values.astype(str)
    classes = (ClassInfo(int(values[at]), str(names[at]), default_colour(at)) for at in range(len(values)))
    return labelled, targets, tuple(classes)


def _are_label_values(labels: Array) -> bool:
    """Tell whether all are whole numbers from 0 to `MAX_LABEL`, in whatever numeric type."""
    if labels.dtype.kind not in "uif":
        return False
    return bool(((labels >= 0) & (labels <= MAX_LABEL) & (np.rint(labels) == labels)).all())


def _as_name(label: object) -> str:
    if not isinstance(label, str | bytes):
        raise InputError(f"Labels must be all names or all numbers, but {label!r} stands among names.")
    return label.decode(errors="replace") if isinstance(label, bytes) else label
