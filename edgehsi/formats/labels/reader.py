"""Reading ground truth, from whichever kind of file holds it."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.core.classes import Colour
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.envi.header import Header
from edgehsi.formats.envi.reader import is_class_map
from edgehsi.formats.envi.writer import UNUSED_CLASS
from edgehsi.formats.labels.tables import find_headings, table_labels
from edgehsi.formats.labels.values import label_map, labels_from_colours
from edgehsi.formats.matlab import matlab_labels
from edgehsi.formats.npy import map_npy
from edgehsi.formats.opening import Located, locate, read_located
from edgehsi.formats.options import DEFAULTS, ReadOptions
from edgehsi.formats.sniffing import Format, library_errors
from edgehsi.formats.tables.grid import read_grid
from edgehsi.formats.tiff import TiffCube

_MAX_PROBED_BYTES = 1 << 20  # a larger table is not parsed twice just to learn what it is


def read_labels(path: Path, shape: tuple[int, int] | None = None, options: ReadOptions = DEFAULTS) -> LabelMap:
    """Read a map of labels from a class map, a picture, an array, or a table of rectangles or points.

    `shape` is the (lines, samples) of the cube that the labels belong to, and labels of another size raise
    `InputError`. None accepts any size.
    """
    # What the user said about the cube does not hold for its labels.
    options = replace(options, wavelengths=None, wavelength_units="index", axes=None, as_stored=True)
    result = _read(path, locate(path, options), shape, options)
    if shape is not None and result.labels.shape != tuple(shape):
        lines, samples = result.labels.shape
        is_transposed = (samples, lines) == shape
        advice = "They seem to be transposed." if is_transposed else "Use labels of the image's own size."
        raise InputError(
            f"{path}: the labels have {lines} lines and {samples} samples, but the image has {shape[0]} lines and "
            f"{shape[1]} samples. {advice}"
        )
    return result


def holds_labels(found: Located, options: ReadOptions) -> bool:
    """Whether the file itself shows that it is labels: an ENVI class map, a table with their headings, or a PNG."""
    if found.header is not None:
        return is_class_map(found.header)
    may_be_table = found.format in (Format.TEXT, Format.ZIP)
    if may_be_table and found.data is not None and found.data.stat().st_size < _MAX_PROBED_BYTES:
        with suppress(InputError):
            return find_headings(read_grid(found.data, options)) is not None
    return found.format is Format.PNG


def _read(path: Path, found: Located, shape: tuple[int, int] | None, options: ReadOptions) -> LabelMap:
    """Call the reader of labels for the format that was found."""
    if found.data is not None:
        match found.format:
            case Format.PNG:
                return _read_png(path)
            case Format.TEXT | Format.ZIP:
                return table_labels(read_grid(path, options), shape)
            case Format.MATLAB:
                return label_map(path, matlab_labels(found.data, shape, options))
            case Format.NUMPY:
                return label_map(path, np.array(map_npy(found.data)))
            case Format.PICTURE:
                raise InputError(f"{path}: JPEG and its like blend colours, so they cannot hold labels. Use PNG.")

    opened = read_located(found, options)
    if isinstance(opened, Cube):
        with opened:
            if opened.bands.count in (3, 4) and opened.dtype == np.uint8:
                return labels_from_colours(path, opened[:].transpose(0, 2, 1))
            if opened.bands.count == 1:
                return _read_single_band(path, opened, found.header)
    raise InputError(f"{path}: expected an image of labels, but found {opened.bands}. Check that it is the right file.")


def _read_single_band(path: Path, cube: Cube, header: Header | None) -> LabelMap:
    """Take an image's one band as labels, with the names, colours and no-data value of its header or TIFF."""
    no_data = None
    palette: dict[int, Colour] = {}
    if isinstance(cube, TiffCube):
        no_data = cube.no_data
        palette = cube.palette
    if header is None:
        return label_map(path, cube[:, 0], no_data, colours=palette)

    names, colours = _envi_classes(header)
    if no_data is None:
        no_data = header.number("data ignore value")
    return label_map(path, cube[:, 0], no_data, names, colours or palette)


def _read_png(path: Path) -> LabelMap:
    """Read a PNG's grey levels or palette indices as labels, and otherwise make each of its colours a class."""
    from PIL import Image

    with library_errors(path, "PNG"), Image.open(path) as image:
        has_palette = image.mode == "P"
        if not has_palette and len(image.getbands()) == 1:
            return label_map(path, np.asarray(image), image.info.get("transparency"))
        colours = np.asarray(image.convert("RGBA"))
        if not has_palette:
            return labels_from_colours(path, colours)
        indices = np.asarray(image)
        palette = image.getpalette() or []

    is_clear = colours[..., 3] == 0
    is_black = (colours[..., :3] == 0).all(axis=2)
    is_white = (colours[..., :3] == 255).all(axis=2)
    for is_background in (is_clear, is_clear | is_black | is_white):
        if is_background.any() and not is_background[indices == 0].all():
            # Index 0 is not the background: a paint program ordered this palette, and its indices mean nothing.
            return labels_from_colours(path, colours)
    return label_map(path, np.where(is_clear, 0, indices), colours=_colour_table(palette))


def _colour_table(parts: list[int]) -> dict[int, Colour]:
    """Turn a flat list of red, green and blue values into colours by index."""
    return dict(enumerate(zip(parts[0::3], parts[1::3], parts[2::3], strict=False)))


def _envi_classes(header: Header) -> tuple[dict[int, str], dict[int, Colour]]:
    """Read a class map's names and colours by label, without the placeholders for labels that no class has."""
    names = header.names("class names", header.integer("classes", default=0))
    count = header.integer("classes", default=len(names))
    if names and len(names) != count:
        raise InputError(
            f"{header.path}: has {count} 'classes' but {len(names)} 'class names'. "
            "Correct them: the list begins with the name of label 0, and a name cannot contain a comma."
        )

    parts = np.clip(np.nan_to_num(header.numbers("class lookup") or []), 0, 255).astype(int).tolist()
    colours = _colour_table(parts)
    unused = {label for label, name in enumerate(names) if name == UNUSED_CLASS and colours.get(label) == (0, 0, 0)}
    return (
        {label: name for label, name in enumerate(names) if name and label not in unused},
        {label: colour for label, colour in colours.items() if label not in unused},
    )
