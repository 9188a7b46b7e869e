"""Reading labels from a table of rectangles or points, such as this one.

    class, first_line, last_line, first_sample, last_sample
    PET,   0,          9,         20,           39

Many other headings are understood, such as x, y, width and height. Lines and samples count from 0. A column may name
the scan that each row belongs to, and points may be given on the map.
"""

import logging
import re
from collections.abc import Collection, Sequence
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_CLASSES, MAX_LABEL, MAX_LINE_BYTES, check_limit
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.labels.canvas import Canvas
from edgehsi.formats.labels.placement import LONGITUDE_LATITUDE, to_pixels
from edgehsi.formats.labels.scene import IMAGE_SUFFIX, Scene, drawing_scale, own_scan
from edgehsi.formats.labels.values import image_labels, label_map
from edgehsi.formats.tables.grid import Grid
from edgehsi.formats.tables.headings import means_class, means_summary, plain, warn_of_lookalikes
from edgehsi.formats.text import listing

log = logging.getLogger(__name__)

_MAX_TITLE_ROWS = 50  # searched for the headings
_MAX_COLUMNS = 100

# For each axis, the patterns of headings for: the axis itself, its near edge, its far edge, and a size along it.
_AXES = {
    "line": ("(?:line|row|y)s?", "top", "bottom", "height|h|lines|rows"),
    "sample": ("(?:sample|column|col|x)s?", "left", "right", "width|w|samples|columns|cols"),
}
_SCAN_HEADING = re.compile(r"(file|image|img|scan|cube|scene|capture)( ?(name|id|path|file))?|path")
# The headings of x and of y on the map, and the coordinate system if it is not the image's own.
_MAP_HEADINGS = (
    ("lon|long|longitude", "lat|latitude", LONGITUDE_LATITUDE),
    ("east|easting|map x|utm x|x utm", "north|northing|map y|utm y|y utm", None),
    ("x", "y", None),
)


class _AxisColumns(NamedTuple):
    """The columns that give each row's extent along one axis. For points, both are the same column."""

    start: int
    end: int
    end_kind: Literal["last", "stop", "size"]
    """What the end column holds: the last index, the index after it, or the number of pixels."""


def find_headings(grid: Grid) -> int | None:
    """The index of the row of headings if this is a table of labels, and otherwise None."""
    for row, cells in enumerate(grid.text[:_MAX_TITLE_ROWS]):
        is_last = row + 1 == len(grid.text)
        heads_numbers = is_last or np.isfinite(grid.numbers[row + 1 : row + 4]).sum() > 1
        if len(cells) < _MAX_COLUMNS and heads_numbers and all(_axis_columns(cells, axis) for axis in _AXES):
            return row
    return None


def _points_on_map(grid: Grid, scene: Scene) -> LabelMap | None:
    """Read a table of points in map coordinates, or return None if this is not one."""
    for header, (*patterns, system) in product(range(min(_MAX_TITLE_ROWS, len(grid.text))), _MAP_HEADINGS):
        titles = [plain(cell) for cell in grid.text[header, :_MAX_COLUMNS]]
        across, down = (
            next((at for at, title in enumerate(titles) if re.fullmatch(each, title)), None) for each in patterns
        )
        if across is None or down is None:
            continue
        rows = _data_rows(grid, header)
        points = np.column_stack([_numbers(grid, header, rows, column) for column in (across, down)])
        if patterns == ["x", "y"] and ((points >= 0) & (points < scene.shape[::-1])).all(axis=1).any():
            return None  # pixels

        numbers, names, _ = _classes(grid, header, rows, {across, down})
        row_names = [names.get(number, str(number)) if number else "unlabelled" for number in numbers]
        canvas = Canvas(grid.path, scene.shape, row_names)
        for name, point in zip(row_names, to_pixels(grid.path, points, system, scene), strict=True):
            canvas.points(name, point[None])
        return canvas.finish(are_on_map=True)
    return None


def _scan_column(grid: Grid, header: int, rows: list[int]) -> int | None:
    """Find the column that names each row's scan, by its heading or by the extensions in it."""
    for column, title in enumerate(grid.text[header]):
        if _SCAN_HEADING.fullmatch(plain(title)) or all(map(IMAGE_SUFFIX.search, grid.text[rows, column])):
            return column
    return None


def _check_picture_size(grid: Grid, header: int, row: int, unused: Collection[int], scene: Scene) -> None:
    """Refuse boxes that were drawn on a picture of another size, where `unused` columns give that size."""
    sizes = {plain(grid.text[header, column]).removeprefix("image "): grid.numbers[row, column] for column in unused}
    drawn_on = (sizes.get("height", np.nan), sizes.get("width", np.nan))
    if np.greater(drawn_on, 0).all() and drawing_scale(grid.path, drawn_on, scene) != (1, 1):
        raise InputError(
            f"{grid.path}: was drawn on a picture {drawn_on[1] / scene.shape[1]:.3g} times the size of the image. "
            "Scale its coordinates, or export it as COCO, which is scaled as it is read."
        )


def table_labels(grid: Grid, scene: Scene | None) -> LabelMap:
    """Paint a table's rectangles or points on a scene. A later row wins.

    Without a `scene`, the map is just large enough. A table of nothing but numbers is taken as the map itself.
    """
    shape = None if scene is None else scene.shape
    header = find_headings(grid)
    has_pixel_headings = header is not None and not {"x", "y"} <= set(map(plain, grid.text[header]))
    if (
        scene
        and "map info" in scene.georeference
        and not has_pixel_headings
        and (points := _points_on_map(grid, scene))
    ):
        return points

    if header is None:
        if np.isfinite(grid.numbers).all() and (grid.numbers.shape == shape or shape is None):
            if scene:
                scene.refuse_sharing(grid.path)
            return image_labels(grid.path, grid.numbers)
        raise InputError(
            f"{grid.path}: expected the headings class, line, sample for points, or class, first_line, last_line, "
            f"first_sample, last_sample for rectangles, but found {listing(filter(None, grid.text[0]))}."
        )

    rows = _data_rows(grid, header)
    line_columns = _axis_columns(grid.text[header], "line")
    sample_columns = _axis_columns(grid.text[header], "sample")
    assert line_columns is not None
    assert sample_columns is not None
    has_height = line_columns.start != line_columns.end
    has_width = sample_columns.start != sample_columns.end
    if has_height != has_width:
        raise InputError(f"{grid.path}: gives an extent along only one axis. Give both for rectangles, or neither.")

    # The classes are numbered over the whole table, so that they agree between its scans.
    scan_column = _scan_column(grid, header, rows)
    known_columns = {line_columns.start, line_columns.end, sample_columns.start, sample_columns.end, scan_column}
    values, names, has_own_numbers = _classes(grid, header, rows, known_columns)
    if scan_column is not None:
        scans = grid.text[rows, scan_column]
        own = np.flatnonzero(scans == own_scan(grid.path, set(scans), scene)).tolist()
        rows = [rows[at] for at in own]
        values = [values[at] for at in own]
        if scene and has_height:
            _check_picture_size(
                grid, header, rows[0], [at for at in range(grid.text.shape[1]) if at not in known_columns], scene
            )
    elif scene:
        scene.refuse_sharing(grid.path)

    lines, samples = (None, None) if shape is None else shape
    top, bottom = _extents(grid, header, rows, line_columns, "line", lines)
    left, right = _extents(grid, header, rows, sample_columns, "sample", samples)

    shape = shape or (max(bottom), max(right))
    check_limit(grid.path, "pixels", shape[0] * shape[1], MAX_LINE_BYTES)
    labels = np.zeros(shape, np.uint16)
    overlapping = []
    for n, value in enumerate(values):
        box = labels[top[n] : bottom[n], left[n] : right[n]]
        if value and ((box != 0) & (box != value)).any():
            overlapping.append(grid.rows[rows[n]])
        box[...] = value
    if overlapping:
        log.warning("%s: rows %s cover pixels of another class. The later row wins.", grid.path, listing(overlapping))
    return label_map(grid.path, labels, names=names, has_own_numbers=has_own_numbers)


def _data_rows(grid: Grid, header: int) -> list[int]:
    """The rows that give a rectangle or point: not repeated headings, remarks, units or a closing summary."""
    cells = grid.text
    rows = [row for row in range(header + 1, len(cells)) if (cells[row] != cells[header]).any()]
    rows = [row for row in rows if (cells[row] != "").sum() > 1]  # a lone cell is a remark
    if rows and not np.isfinite(grid.numbers[rows[0]]).any():
        del rows[0]  # units
    if rows:
        first_cell = next(cell for cell in cells[rows[-1]] if cell)
        if means_summary(first_cell):
            log.warning("%s: left out row %d as a summary.", grid.path, grid.rows[rows[-1]])
            del rows[-1]
    if not rows:
        raise InputError(f"{grid.path}: has headings but no rows. Add a row for each rectangle or point.")

    width = np.flatnonzero(cells[header] != "")[-1] + 1
    for row in rows:
        if cells[row, width:].any():
            raise InputError(
                f"{grid.path}: row {grid.rows[row]} has more cells than there are headings. "
                "Put quotation marks around a name with a comma in it."
            )
    return rows


def _axis_columns(cells: Sequence[str], axis: str) -> _AxisColumns | None:
    """Find the columns for the "line" or "sample" axis in a row of headings. None if it has none."""
    titles = [re.sub(r" (px|pixels?)$", "", plain(cell)).replace(" ", "") for cell in cells]
    name, near, far, size = _AXES[axis]

    def find(words: str, *alone: str) -> int | None:
        """The first column headed by the axis's name with one of `words` before or after it, or by one of `alone`."""
        pattern = "|".join((f"{name}(?:{words})", f"(?:{words}){name}", *alone))
        return next((column for column, title in enumerate(titles) if re.fullmatch(pattern, title)), None)

    start = find("first|start|begin|from|min|0", near)
    bare = find("")
    candidates: list[tuple[int | None, int | None, Literal["last", "stop", "size"]]] = [
        (start, find("last|end|to|max|1", far), "last"),  # first_line, last_line
        (start, find("stop"), "stop"),  # line_start, line_stop
        (find("1"), find("2"), "last"),  # y1, y2
        (bare if start is None else start, find("count|size", size), "size"),  # y, height
        (bare, bare, "last"),  # a point
    ]
    for first, end, kind in candidates:
        if first is not None and end is not None and (first != end or kind == "last"):
            return _AxisColumns(first, end, kind)
    return None


def _extents(
    grid: Grid, header: int, rows: list[int], columns: _AxisColumns, axis: str, size: int | None
) -> tuple[list[int], list[int]]:
    """Where each row starts along an axis, and one past where it ends. `size` is the image's, if that is known."""
    first = _numbers(grid, header, rows, columns.start)
    second = _numbers(grid, header, rows, columns.end)
    if columns.end_kind == "last":  # corners may come in either order
        start = np.floor(np.minimum(first, second))
        stop = np.floor(np.maximum(first, second)) + 1
    else:
        start = np.floor(first)
        stop = np.ceil(first + second if columns.end_kind == "size" else second)

    limit = size or MAX_LINE_BYTES
    is_invalid = (start < 0) | (stop <= start) | (stop > limit)
    if is_invalid.any():
        n = int(is_invalid.argmax())
        raise InputError(
            f"{grid.path}: row {grid.rows[rows[n]]} covers {axis}s {start[n]:g} to {stop[n] - 1:g}, but the image has "
            f"{axis}s 0 to {limit - 1}. Count from 0 and include the last {axis}, or head an exclusive end {axis}_stop."
        )
    return start.astype(int).tolist(), stop.astype(int).tolist()


def _numbers(grid: Grid, header: int, rows: list[int], column: int) -> Floats:
    """A column's numbers in the given rows. Raises `InputError` at the first cell that is not one."""
    for row in rows:
        if np.isnan(grid.numbers[row, column]):
            raise InputError(
                f"{grid.path}: expected a number under {grid.text[header, column]!r} in row {grid.rows[row]}, "
                f"but found {grid.text[row, column]!r}. Correct or remove the row."
            )
    return grid.numbers[rows, column]


def _class_columns(
    grid: Grid, header: int, rows: list[int], known_columns: Collection[int | None]
) -> tuple[int | None, int | None]:
    """Find the column of class numbers and the column of class names. One of the two may be None."""
    titles = grid.text[header]
    others = [column for column, title in enumerate(titles) if title and column not in known_columns]
    headed_class = [column for column in others if means_class(titles[column])]
    headed_name = [column for column in others if plain(titles[column]) == "name"]
    columns = headed_class or headed_name or others

    numbered = [column for column in columns if np.isfinite(grid.numbers[rows, column]).all()]
    named = [column for column in columns if column not in numbered]
    if headed_class and not named:
        named = headed_name
    if not columns or len(numbered) > 1 or len(named) > 1 or (not headed_class and len(columns) > 1):
        raise InputError(f"{grid.path}: cannot tell which column holds the classes. Head just one of them 'class'.")
    number_column = numbered[0] if numbered else None
    name_column = named[0] if named else None
    return number_column, name_column


def _classes(
    grid: Grid, header: int, rows: list[int], known_columns: Collection[int | None]
) -> tuple[list[int], dict[int, str], bool]:
    """Read each row's label and the names of the labels, and tell whether the table itself numbers them.

    Numbers keep their values, and names alone are numbered in alphabetical order. If any number has two names, no
    names are kept.
    """
    number_column, name_column = _class_columns(grid, header, rows, known_columns)
    names: list[str] = [] if name_column is None else list(grid.text[rows, name_column])
    if "" in names:
        raise InputError(f"{grid.path}: row {grid.rows[rows[names.index('')]]} has no class. Fill or remove it.")
    warn_of_lookalikes(grid.path, names)

    if number_column is None:
        check_limit(grid.path, "classes", len(set(names)), MAX_CLASSES)
        label_of = {name: label for label, name in enumerate(sorted(set(names)), start=1)}
        return [label_of[name] for name in names], {label: name for name, label in label_of.items()}, False

    numbers = grid.numbers[rows, number_column]
    is_invalid = (numbers < 0) | (numbers > MAX_LABEL) | (numbers % 1 != 0)
    if is_invalid.any():
        n = int(is_invalid.argmax())
        raise InputError(
            f"{grid.path}: the label in row {grid.rows[rows[n]]} is {numbers[n]:g}. "
            f"Give a name, or a whole number from 1 to {MAX_LABEL}."
        )
    if not numbers.all():
        log.warning("%s: label 0 means unlabelled. If it is a class, number the classes from 1.", grid.path)
    values: list[int] = numbers.astype(int).tolist()
    pairs = set(zip(values, names, strict=False))
    has_one_name_each = len(pairs) == len(set(values))
    return values, dict(sorted(pairs)) if has_one_name_each else {}, True
