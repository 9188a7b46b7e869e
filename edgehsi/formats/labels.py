"""Ground truth, from whichever kind of file holds it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.classes import Colour
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_CLASSES, MAX_LABEL, check_limit
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.envi_header import Header, list_item
from edgehsi.formats.envi_writer import EXACT_NAMES_KEY, UNUSED_CLASS
from edgehsi.formats.opening import Located, locate, read_located
from edgehsi.formats.options import DEFAULTS, ReadOptions


def read_labels(path: Path, shape: tuple[int, int] | None = None, options: ReadOptions = DEFAULTS) -> LabelMap:
    """`shape` is the (lines, samples) of the cube that the labels belong to."""
    # What the user said about the cube does not hold for its labels.
    options = replace(options, wavelengths=None, wavelength_units="index", axes=None, as_stored=True)
    found = locate(path, options)
    result = _read_envi(path, found, options)
    if shape is not None and result.labels.shape != tuple(shape):
        lines, samples = result.labels.shape
        raise InputError(
            f"{path}: the labels have {lines} lines and {samples} samples, but the image has {shape[0]} lines and "
            f"{shape[1]} samples. "
            + ("They seem to be transposed." if (samples, lines) == shape else "Use labels of the image's own size.")
        )
    return result


def label_map(
    path: Path,
    values: Array,
    no_data: float | None = None,
    names: Mapping[int, str] | None = None,
    colours: Mapping[int, Colour] | None = None,
) -> LabelMap:
    """Check that `values` are labels. NaN and `no_data` become 0."""
    values = np.where(np.isnan(values) | (values == no_data), 0, values)
    present = np.unique(values)
    wrong = present[(present < 0) | (present > MAX_LABEL) | (present != np.round(present))]
    if wrong.size:
        raise InputError(
            f"{path}: labels must be whole numbers from 0 (unlabelled) to {MAX_LABEL}, but one is {wrong[0]:g}. "
            "Check that this is the label file, and set unlabelled pixels to 0."
        )
    check_limit(path, "classes", int(np.count_nonzero(present)), MAX_CLASSES)
    return LabelMap(
        path,
        values.astype(np.uint16),
        {label: name for label, name in (names or {}).items() if label not in (0, no_data)},
        {label: colour for label, colour in (colours or {}).items() if label not in (0, no_data)},
    )


def _read_envi(path: Path, found: Located, options: ReadOptions) -> LabelMap:
    opened = read_located(found, options)
    if not isinstance(opened, Cube) or opened.bands.count != 1:
        raise InputError(f"{path}: expected labels, in one band, but found {opened.bands.count} bands. Check the name.")
    assert found.header is not None
    with opened:
        return label_map(path, opened[:, 0], found.header.number("data ignore value"), *_envi_classes(found.header))


def _envi_classes(header: Header) -> tuple[dict[int, str], dict[int, Colour]]:
    names = header.names("class names", header.integer("classes", default=0))
    count = header.integer("classes", default=len(names))
    if names and len(names) != count:
        raise InputError(
            f"{header.path}: has {count} 'classes' but {len(names)} 'class names'. "
            "Correct them: the list begins with the name of label 0, and a name cannot contain a comma."
        )
    exact = [unquote(name.replace(" ", "")) for name in header.names(EXACT_NAMES_KEY, count)]
    if [list_item(name) for name in exact] == names:  # unless they were renamed since
        names = exact
    parts = np.clip(np.nan_to_num(header.numbers("class lookup") or []), 0, 255).astype(int).tolist()
    colours = dict(enumerate(zip(parts[0::3], parts[1::3], parts[2::3], strict=False)))
    unused = {label for label, name in enumerate(names) if name == UNUSED_CLASS and colours.get(label) == (0, 0, 0)}
    return (
        {label: name for label, name in enumerate(names) if name and label not in unused},
        {label: colour for label, colour in colours.items() if label not in unused},
    )
