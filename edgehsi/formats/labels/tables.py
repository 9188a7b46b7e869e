"""Labels as a table of rectangles or points."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_CLASSES, MAX_LABEL, MAX_LINE_BYTES, check_limit
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.labels.values import label_map
from edgehsi.formats.tables.grid import Grid
from edgehsi.formats.tables.headings import means_class, means_summary, note_lookalikes, plain
from edgehsi.formats.text import listing

log = logging.getLogger(__name__)

_AXES = {
    "line": ("(?:line|row|y)s?", "top", "bottom", "height|h|lines|rows"),
    "sample": ("(?:sample|column|col|x)s?", "left", "right", "width|w|samples|columns|cols"),
}


def find_headings(grid: Grid) -> int | None:
    """The row of headings, if this is a table of labels."""
    for row, cells in enumerate(grid.text[:50]):
        heads_numbers = row + 1 == len(grid.text) or np.isfinite(grid.numbers[row + 1 : row + 4]).sum() > 1
        if len(cells) < 100 and heads_numbers and all(_axis_columns(cells, axis) for axis in _AXES):
            return row
    return None


def table_labels(grid: Grid, shape: tuple[int, int] | None) -> LabelMap:
    """Without `shape`, the image is just large enough."""
    header = find_headings(grid)
    if header is None:
        if np.isfinite(grid.numbers).all() and (grid.numbers.shape == shape or shape is None):
            return label_map(grid.path, grid.numbers)
        raise InputError(
            f"{grid.path}: expected the headings class, line, sample for points, or class, first_line, last_line, "
            f"first_sample, last_sample for rectangles, but found {listing(filter(None, grid.text[0]))}."
        )
    cells = grid.text
    rows = [row for row in range(header + 1, len(cells)) if (cells[row] != cells[header]).any()]
    rows = [row for row in rows if (cells[row] != "").sum() > 1]  # a lone cell is a remark
    if rows and not np.isfinite(grid.numbers[rows[0]]).any():
        del rows[0]  # units
    if rows and means_summary(next(filter(None, cells[rows[-1]]))):
        log.warning("%s: left out row %d as a summary.", grid.path, grid.rows[rows[-1]])
        del rows[-1]
    if not rows:
        raise InputError(f"{grid.path}: has headings but no rows. Add a row for each rectangle or point.")
    for row in rows:
        if cells[row, np.flatnonzero(cells[header] != "")[-1] + 1 :].any():
            raise InputError(
                f"{grid.path}: row {grid.rows[row]} has more cells than there are headings. "
                "Put quotation marks around a name with a comma in it."
            )
    if len({len({*(_axis_columns(cells[header], axis) or ())[:2]}) for axis in _AXES}) > 1:
        raise InputError(f"{grid.path}: gives an extent along only one axis. Give both for rectangles, or neither.")
    sizes = (None, None) if shape is None else shape
    (top, bottom), (left, right) = (_extents(grid, header, rows, *each) for each in zip(_AXES, sizes, strict=True))
    values, names = _classes(grid, header, rows)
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
    return label_map(grid.path, labels, None, names)


def _axis_columns(cells: Sequence[str], axis: str) -> tuple[int, int, str] | None:
    """The columns of the start and the end, and what the end is: "last", "stop" or "size"."""
    titles = [re.sub(r" (px|pixels?)$", "", plain(cell)).replace(" ", "") for cell in cells]
    name, near, far, size = _AXES[axis]

    def find(words: str, *alone: str) -> int | None:
        pattern = "|".join((f"{name}(?:{words})", f"(?:{words}){name}", *alone))
        return next((column for column, title in enumerate(titles) if re.fullmatch(pattern, title)), None)

    start = find("first|start|begin|from|min|0", near)
    for first, end, kind in (
        (start, find("last|end|to|max|1", far), "last"),
        (start, find("stop"), "stop"),
        (find("1"), find("2"), "last"),
        (find("") if start is None else start, find("count|size", size), "size"),
        (find(""), find(""), "last"),
    ):
        if first is not None and end is not None and (first != end or kind == "last"):
            return first, end, kind
    return None


def _extents(grid: Grid, header: int, rows: list[int], axis: str, size: int | None) -> tuple[list[int], list[int]]:
    """Where each row starts along this axis, and one past where it ends."""
    columns = _axis_columns(grid.text[header], axis)
    assert columns is not None
    start, end = (_numbers(grid, header, rows, column) for column in columns[:2])
    if columns[2] == "last":  # corners may come in either order
        start, stop = np.floor(np.minimum(start, end)), np.floor(np.maximum(start, end)) + 1
    else:
        start, stop = np.floor(start), np.ceil(start + end if columns[2] == "size" else end)
    limit = size or MAX_LINE_BYTES
    for n in np.flatnonzero((start < 0) | (stop <= start) | (stop > limit))[:1].tolist():
        raise InputError(
            f"{grid.path}: row {grid.rows[rows[n]]} covers {axis}s {start[n]:g} to {stop[n] - 1:g}, but the image has "
            f"{axis}s 0 to {limit - 1}. Count from 0 and include the last {axis}, or head an exclusive end {axis}_stop."
        )
    return start.astype(int).tolist(), stop.astype(int).tolist()


def _numbers(grid: Grid, header: int, rows: list[int], column: int) -> Floats:
    for row in rows:
        if np.isnan(grid.numbers[row, column]):
            raise InputError(
                f"{grid.path}: expected a number under {grid.text[header, column]!r} in row {grid.rows[row]}, "
                f"but found {grid.text[row, column]!r}. Correct or remove the row."
            )
    return grid.numbers[rows, column]


def _classes(grid: Grid, header: int, rows: list[int]) -> tuple[list[int], dict[int, str]]:
    """Each row's label, and the names. Numbers keep their values; names alone are numbered in alphabetical order."""
    titles = grid.text[header]
    taken = {column for axis in _AXES for column in (_axis_columns(titles, axis) or ())[:2]}
    others = [column for column, title in enumerate(titles) if title and column not in taken]
    marked = [column for column in others if means_class(titles[column])]
    columns = marked or [column for column in others if plain(titles[column]) == "name"] or others
    numbered = [column for column in columns if np.isfinite(grid.numbers[rows, column]).all()]
    named = [column for column in columns if column not in numbered]
    if marked and not named:
        named = [column for column in others if plain(titles[column]) == "name"]
    if not columns or len(numbered) > 1 or len(named) > 1 or (not marked and len(columns) > 1):
        raise InputError(f"{grid.path}: cannot tell which column holds the classes. Head just one of them 'class'.")
    names: list[str] = list(grid.text[rows, named[0]]) if named else []
    if "" in names:
        raise InputError(f"{grid.path}: row {grid.rows[rows[names.index('')]]} has no class. Fill or remove it.")
    note_lookalikes(grid.path, names)
    if not numbered:
        check_limit(grid.path, "classes", len(set(names)), MAX_CLASSES)
        label_of = {name: label for label, name in enumerate(sorted(set(names)), start=1)}
        return [label_of[name] for name in names], {label: name for name, label in label_of.items()}
    numbers = grid.numbers[rows, numbered[0]]
    for n in np.flatnonzero((numbers < 0) | (numbers > MAX_LABEL) | (numbers % 1 != 0))[:1].tolist():
        raise InputError(
            f"{grid.path}: the label in row {grid.rows[rows[n]]} is {numbers[n]:g}. "
            f"Give a name, or a whole number from 1 to {MAX_LABEL}."
        )
    if not numbers.all():
        log.warning("%s: label 0 means unlabelled. If it is a class, number the classes from 1.", grid.path)
    values: list[int] = numbers.astype(int).tolist()
    pairs = set(zip(values, names, strict=False))
    return values, dict(sorted(pairs)) if len(pairs) == len(set(values)) else {}
