"""Labels as a PNG picture, with the names of its classes where a labelling tool has left them beside it."""

import logging
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.core.classes import Colour
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.labels.values import image_labels, labels_from_colours, means_unlabelled
from edgehsi.formats.sniffing import library_errors
from edgehsi.formats.text import read_text

log = logging.getLogger(__name__)

# LabelMe writes the first beside one picture, and the second above a folder of them. The last is CVAT's.
_NAME_FILES = ("label_names.txt", "class_names.txt", "../class_names.txt", "labelmap.txt", "../labelmap.txt")
_MAX_NAME_BYTES = 1 << 20
_COLOURED_NAME = re.compile(r"([^:#]+):(\d+),(\d+),(\d+):.*")


def read_png(path: Path) -> LabelMap:
    """Read a PNG's grey levels or palette indices as labels, and otherwise make each of its colours a class."""
    labels = _read_pixels(path)
    name_file = next((each for name in _NAME_FILES if (each := path.parent / name).is_file()), None)
    return labels if name_file is None else _with_names(labels, name_file)


def _with_names(labels: LabelMap, name_file: Path) -> LabelMap:
    """Name the classes from a list with a line for each index, or from one that gives each name its colour."""
    rows = [row.strip() for row in read_text(name_file, None, _MAX_NAME_BYTES).split("\n")]
    rows = [row for row in rows if row and not row.startswith("#") and row != "__ignore__"]
    present = np.flatnonzero(np.bincount(labels.labels.ravel())[1:]) + 1

    coloured = [match for row in rows if (match := _COLOURED_NAME.fullmatch(row))]
    if coloured and labels.colours:
        name_of = {tuple(map(int, match.groups()[1:])): match[1].strip() for match in coloured}
        names = {label: name_of[colour] for label, colour in labels.colours.items() if colour in name_of}
    elif labels.has_own_numbers:
        rows = [match[1].strip() for match in coloured] or rows
        starts_at_zero = bool(rows) and (means_unlabelled(rows[0]) or rows[0].lower() in ("background", "bg"))
        names = dict(enumerate(rows[1:], 1)) if starts_at_zero else {}
    else:
        names = {}

    if not names.keys() >= set(present.tolist()):
        log.warning(
            "%s does not name the classes of %s, and is not used. It should have a line for each index, from the "
            "background at 0.",
            name_file,
            labels.path,
        )
        return labels
    log.info("%s: the names of its classes are taken from %s.", labels.path, name_file)
    named = image_labels(labels.path, labels.labels, None, names, labels.colours)
    return replace(named, has_own_numbers=labels.has_own_numbers)


def _read_pixels(path: Path) -> LabelMap:
    from PIL import Image

    with library_errors(path, "PNG"), Image.open(path) as image:
        has_palette = image.mode == "P"
        if not has_palette and len(image.getbands()) == 1:
            return image_labels(path, np.asarray(image), image.info.get("transparency"), is_picture=True)
        colours = np.asarray(image.convert("RGBA"))
        if not has_palette:
            return labels_from_colours(path, colours)
        indices = np.asarray(image)
        palette = image.getpalette() or []

    is_clear = colours[..., 3] == 0
    is_grey = (colours[..., :3] == colours[..., :1]).all()
    if is_grey and (colours[..., 0] == indices).all():  # a grey picture that was saved with a palette
        return image_labels(path, np.where(is_clear, 0, indices), is_picture=True)
    is_black = (colours[..., :3] == 0).all(axis=2)
    is_white = (colours[..., :3] == 255).all(axis=2)
    for is_background in (is_clear, is_clear | is_black | is_white):
        if is_background.any() and not is_background[indices == 0].all():
            # Index 0 is not the background: a paint program ordered this palette, and its indices mean nothing.
            return labels_from_colours(path, colours)
    return image_labels(path, np.where(is_clear, 0, indices), colours=colour_table(palette))


def colour_table(parts: list[int]) -> dict[int, Colour]:
    """Turn a flat list of red, green and blue values into colours by index."""
    return dict(enumerate(zip(parts[0::3], parts[1::3], parts[2::3], strict=False)))
