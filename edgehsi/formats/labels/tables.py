"""Reading labels from a table of rectangles or points, such as this one.

    class, first_line, last_line, first_sample, last_sample
    PET,   0,          9,         20,           39

Many other headings are understood, such as x, y, width and height. Lines and samples count from 0.
"""

import logging
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_CLASSES, MAX_LABEL, MAX_LINE_BYTES, check_limit
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.labels.values import label_map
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


def table_labels(grid: Grid, shape: tuple[int, int] | None) -> LabelMap:
    """Paint a table's rectangles or points into a map of (lines, samples) `shape`. A later row wins.

    Without `shape`, the map is just large enough. A table of nothing but numbers is taken as the map itself.
    """
    header = find_headings(grid)
    if header is None:
        if np.isfinite(grid.numbers).all() and (grid.numbers.shape == shape or shape is None):
            return label_map(grid.path, grid.numbers)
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

    lines, samples = (None, None) if shape is None else shape
    top, bottom = _extents(grid, header, rows, line_columns, "line", lines)
    left, right = _extents(grid, header, rows, sample_columns, "sample", samples)
    coordinate_columns = {line_columns.start, line_columns.end, sample_columns.start, sample_columns.end}
    values, names = _classes(grid, header, rows, coordinate_columns)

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
    return label_map(grid.path, labels, names=names)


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
    grid: Grid, header: int, rows: list[int], coordinate_columns: set[int]
) -> tuple[int | None, int | None]:
    """Find the column of class numbers and the column of class names. One of the two may be None."""
    titles = grid.text[header]
    others = [column for column, title in enumerate(titles) if title and column not in coordinate_columns]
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
    grid: Grid, header: int, rows: list[int], coordinate_columns: set[int]
) -> tuple[list[int], dict[int, str]]:
    """Read each row's label, and the names of the labels.

    Numbers keep their values, and names alone are numbered in alphabetical order. If any number has two names, no
    names are kept.
    """
    number_column, name_column = _class_columns(grid, header, rows, coordinate_columns)
    names: list[str] = [] if name_column is None else list(grid.text[rows, name_column])
    if "" in names:
        raise InputError(f"{grid.path}: row {grid.rows[rows[names.index('')]]} has no class. Fill or remove it.")
    warn_of_lookalikes(grid.path, names)

    if number_column is None:
        check_limit(grid.path, "classes", len(set(names)), MAX_CLASSES)
        label_of = {name: label for label, name in enumerate(sorted(set(names)), start=1)}
        return [label_of[name] for name in names], {label: name for name, label in label_of.items()}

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
    return values, dict(sorted(pairs)) if has_one_name_each else {}
