"""Turning an image's values or colours into labels."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.classes import ClassInfo, Colour, default_colour
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_CLASSES, MAX_LABEL, check_limit
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.labels.non_classes import blended_colours, without_blended_greys, without_ignored

log = logging.getLogger(__name__)

MAX_COLOURS = 256
_BLACK = 0x000000
_WHITE = 0xFFFFFF
_VOID = 0xE0E0C0  # the colour of index 255, "ignore", in the palette of Pascal VOC and LabelMe


def means_unlabelled(name: str) -> bool:
    """Whether it is a name that labelling tools give to pixels without a class."""
    return re.fullmatch(r"_*ignored?_*|_background_|unlabell?ed", name, re.IGNORECASE) is not None


def image_labels(
    path: Path,
    values: Array,
    no_data: float | None = None,
    names: Mapping[int, str] | None = None,
    colours: Mapping[int, Colour] | None = None,
    is_picture: bool = False,
) -> LabelMap:
    """Make a `LabelMap` from the values of an image, in which some may be no classes. Otherwise like `label_map`.

    Only if it `is_picture` can its edges be soft. In a land-cover map, a thin class between two others is a road.
    """
    values = _plane(path, values, no_data)
    names = dict(names or {})
    if ignored := [label for label, name in names.items() if means_unlabelled(name)]:
        values = np.where(np.isin(values, ignored), 0, values)
        names = {label: name for label, name in names.items() if label not in ignored}
    if values.size:
        values = without_ignored(path, values, names)
        if is_picture and not names and not colours:
            values = without_blended_greys(path, values)
    return label_map(path, values, no_data, names, colours)


def label_map(
    path: Path,
    values: Array,
    no_data: float | None = None,
    names: Mapping[int, str] | None = None,
    colours: Mapping[int, Colour] | None = None,
    has_own_numbers: bool = True,
) -> LabelMap:
    """Make a `LabelMap` from (lines, samples) values, and raise `InputError` if they cannot be labels.

    NaN and `no_data` become 0, which means unlabelled. A third axis of length 1 is dropped. Colours are kept only
    for labels that have pixels or a name.
    """
    values = _plane(path, values, no_data)
    present = np.unique(values)
    invalid = present[(present < 0) | (present > MAX_LABEL) | (present != np.round(present))]
    if invalid.size:
        raise InputError(
            f"{path}: labels must be whole numbers from 0 (unlabelled) to {MAX_LABEL}, but one is {invalid[0]:g}. "
            "Check that this is the label file, and set unlabelled pixels to 0."
        )
    check_limit(path, "classes", int(np.count_nonzero(present)), MAX_CLASSES)

    names = {label: name for label, name in (names or {}).items() if label not in (0, no_data)}
    used = {*names, *present.astype(int).tolist()} - {0}
    colours = {label: colour for label, colour in (colours or {}).items() if label in used}
    return LabelMap(path, values.astype(np.uint16), names, colours, has_own_numbers)


def _plane(path: Path, values: Array, no_data: float | None) -> Array:
    if values.ndim == 3 and 1 in values.shape:
        last_single_axis = 2 - values.shape[::-1].index(1)
        values = values.squeeze(axis=last_single_axis)
    if values.ndim != 2:
        raise InputError(f"{path}: expected labels as lines x samples, but found shape {values.shape}. Check the file.")
    return np.where(np.isnan(values) | (values == no_data), 0, values)


def classes_of(labels: LabelMap) -> list[ClassInfo]:
    """List the classes that have pixels or a name, by ascending label, with defaults for missing names and colours."""
    present = sorted({*labels.names, *np.unique(labels.labels).tolist()} - {0})
    return [
        ClassInfo(label, labels.names.get(label, str(label)), labels.colours.get(label, default_colour(position)))
        for position, label in enumerate(present)
    ]


def labels_from_colours(path: Path, picture: Array) -> LabelMap:
    """Turn a painted picture of (lines, samples, RGB or RGBA) bytes into labels.

    Each colour is a class, named by its code, such as "#ff0000", so that two pictures agree. Black and transparent
    pixels are unlabelled, or white ones if there are none of those. In a picture of greys, the levels are the labels.
    """
    red, green, blue = (picture[..., channel].astype(np.uint32) for channel in range(3))
    codes = red << 16 | green << 8 | blue
    if picture.shape[2] == 4:
        codes[picture[..., 3] == 0] = _BLACK

    if (codes == _VOID).any() and (codes == _BLACK).any():
        log.info("%s: #%06x is the usual colour for pixels to ignore, so it is unlabelled.", path, _VOID)
        codes[codes == _VOID] = _BLACK

    is_grey = (red == green) & (green == blue)
    if is_grey[codes != _BLACK].all() and (codes == _BLACK).any():
        return image_labels(path, codes & 0xFF, is_picture=True)
    background = np.zeros(3)
    if not (codes == _BLACK).any() and (codes == _WHITE).any():
        background += 255
        log.info("%s has no black or transparent pixels, so white is taken as unlabelled.", path)
        codes[codes == _WHITE] = _BLACK
    elif is_grey.all():
        return image_labels(path, red, is_picture=True)

    present = np.union1d(codes, [_BLACK]).astype(np.uint32)  # black sorts first, and so becomes label 0
    labels = np.searchsorted(present, codes)
    if len(present) <= MAX_CLASSES:
        parts = np.column_stack([present >> 16, (present >> 8) & 0xFF, present & 0xFF]).astype(np.float64)
        is_kept = ~blended_colours(path, labels, parts, background)
        labels = np.where(is_kept, np.cumsum(is_kept) - 1, 0)[labels]
        present = present[is_kept]

    class_count = len(present) - 1
    if class_count > MAX_COLOURS:
        raise InputError(
            f"{path}: expected one flat colour for each class, but found {class_count:,} colours. "
            "Paint with a hard pencil, without anti-aliasing, on an empty layer."
        )

    names = {}
    colours = {}
    for label, code in enumerate(present.tolist()):
        names[label] = f"#{code:06x}"
        colours[label] = (code >> 16, (code >> 8) & 0xFF, code & 0xFF)
    return label_map(path, labels, names=names, colours=colours, has_own_numbers=False)
