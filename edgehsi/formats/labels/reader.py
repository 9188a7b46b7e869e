"""Reading ground truth, from whichever kind of file holds it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.core.classes import Colour, is_default_colour
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.envi.files import files_in
from edgehsi.formats.envi.header import Header
from edgehsi.formats.envi.reader import is_class_map
from edgehsi.formats.envi.writer import UNUSED_CLASS
from edgehsi.formats.foreign import refuse_foreign_labels
from edgehsi.formats.labels.annotations import is_json, json_labels
from edgehsi.formats.labels.envi_roi import is_roi_text, roi_labels
from edgehsi.formats.labels.masks import join_masks
from edgehsi.formats.labels.pictures import colour_table, read_png
from edgehsi.formats.labels.placement import lay_on
from edgehsi.formats.labels.scene import Scene
from edgehsi.formats.labels.tables import find_headings, table_labels
from edgehsi.formats.labels.values import image_labels, labels_from_colours
from edgehsi.formats.matlab import matlab_labels
from edgehsi.formats.npy import map_npy
from edgehsi.formats.opening import Located, locate, read_located
from edgehsi.formats.options import DEFAULTS, ReadOptions
from edgehsi.formats.sniffing import Format
from edgehsi.formats.tables.grid import parse_grid, read_grid
from edgehsi.formats.text import read_text
from edgehsi.formats.tiff import TiffCube

_MAX_PROBED_BYTES = 1 << 20  # a larger table is not parsed twice just to learn what it is
_MASK_SUFFIXES = (".png", ".tif", ".tiff", ".npy")
_LABELME_PICTURE = "label.png"


def labels_for(cube: Cube, paths: Sequence[Path], options: ReadOptions = DEFAULTS, is_shared: bool = False) -> LabelMap:
    """Read the labels of a cube from one file, or from several masks. `is_shared` is `Scene.shares_labels`."""
    label_maps = [read_labels(path, Scene.of(cube, is_shared), options) for path in paths]
    return label_maps[0] if len(paths) == 1 else join_masks(paths[0], label_maps)


def read_labels(path: Path, scene: Scene | tuple[int, int] | None = None, options: ReadOptions = DEFAULTS) -> LabelMap:
    """Read a map of labels from a class map, a picture, an array, a table, a file of polygons or a folder of masks.

    `scene` is the image that they belong to, or just its (lines, samples). The result has its size, and labels that
    cannot be laid on it raise `InputError`. None accepts any size.
    """
    if isinstance(scene, tuple):
        scene = Scene(scene)
    # What the user said about the cube does not hold for its labels.
    options = replace(options, wavelengths=None, wavelength_units="index", axes=None, as_stored=True)
    if path.is_dir() and (masks := _masks_in(path)):
        label_maps = [read_labels(each, scene, options) for each in masks]
        return label_maps[0] if masks[0].name == _LABELME_PICTURE else join_masks(path, label_maps)

    labels = _read(path, locate(path, options), scene, options)
    return labels if scene is None else lay_on(labels, scene)


def _masks_in(folder: Path) -> list[Path]:
    """List the masks in a folder, or only the labels if LabelMe exported it. A lone TIFF or array is no mask."""
    if (folder / _LABELME_PICTURE).is_file():
        return [folder / _LABELME_PICTURE]
    masks = [path for path in files_in(folder) if path.suffix.lower() in _MASK_SUFFIXES]
    return masks if len(masks) > 1 or any(path.suffix.lower() == ".png" for path in masks) else []


def holds_labels(found: Located, options: ReadOptions) -> bool:
    """Whether the file itself shows that it is labels: a class map, a PNG, polygons, or a table with their headings."""
    if (header := found.any_header()) is not None:
        return is_class_map(header)
    may_be_table = found.format in (Format.TEXT, Format.ZIP)
    if may_be_table and found.data is not None and found.data.stat().st_size < _MAX_PROBED_BYTES:
        with suppress(InputError):
            if found.format is Format.TEXT:
                text = read_text(found.data, options.encoding)
                if is_roi_text(text) or (is_json(text) and ('"shapes"' in text or '"annotations"' in text)):
                    return True
            return find_headings(read_grid(found.data, options)) is not None
    return found.format is Format.PNG


def _read(path: Path, found: Located, scene: Scene | None, options: ReadOptions) -> LabelMap:
    """Call the reader of labels for the format that was found."""
    if found.data is not None and found.format in (Format.TEXT, Format.ZIP, Format.UNKNOWN):
        refuse_foreign_labels(found.data)
    if found.format is Format.TEXT:
        text = read_text(path, options.encoding)
        if is_json(text):
            return json_labels(path, text, scene, options.name_column)
        if is_roi_text(text):
            return roi_labels(path, text, scene)
        return table_labels(parse_grid(path, text, options), scene)
    if found.format is Format.ZIP:
        return table_labels(read_grid(path, options), scene)

    if scene is not None:
        scene.refuse_sharing(path)
    if found.data is not None:
        match found.format:
            case Format.PNG:
                return read_png(path)
            case Format.MATLAB:
                return image_labels(path, matlab_labels(found.data, scene.shape if scene else None, options))
            case Format.NUMPY:
                return image_labels(path, np.array(map_npy(found.data)))
            case Format.PICTURE:
                raise InputError(f"{path}: JPEG and its like blend colours, so they cannot hold labels. Use PNG.")

    opened = read_located(found, options)
    if isinstance(opened, Cube):
        with opened:
            if opened.bands.count in (3, 4) and opened.dtype == np.uint8:
                return replace(
                    labels_from_colours(path, opened[:].transpose(0, 2, 1)), georeference=opened.georeference
                )
            if opened.bands.count == 1:
                return replace(_read_single_band(path, opened, found.header), georeference=opened.georeference)
    raise InputError(f"{path}: expected an image of labels, but found {opened.bands}. Check that it is the right file.")


def _read_single_band(path: Path, cube: Cube, header: Header | None) -> LabelMap:
    """Take an image's one band as labels, with the names, colours and no-data value of its header or TIFF."""
    no_data = None
    palette: dict[int, Colour] = {}
    names: dict[int, str] = {}
    if isinstance(cube, TiffCube):
        no_data = cube.no_data
        palette = cube.palette
        header = header or cube.header
    colours = palette
    if header is not None:
        names, colours = _envi_classes(header)
        if no_data is None:
            no_data = header.number("data ignore value")
    is_picture = header is None and not cube.georeference and cube.dtype == np.uint8
    labels = image_labels(path, cube[:, 0], no_data, names, colours or palette, is_picture)

    # A class map of ours colours classes that had no colour, which says nothing about them.
    is_ours = bool(names) and all(map(is_default_colour, labels.colours.values()))
    return replace(labels, has_own_colours=not is_ours)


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
    colours = colour_table(parts)
    unused = {label for label, name in enumerate(names) if name == UNUSED_CLASS and colours.get(label) == (0, 0, 0)}
    return (
        {label: name for label, name in enumerate(names) if name and label not in unused},
        {label: colour for label, colour in colours.items() if label not in unused},
    )
