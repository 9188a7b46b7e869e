"""Splitting a CSV file, a text table or a workbook's sheet into a grid of cells."""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Array, Floats
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_CELLS, MAX_SAMPLES, check_limit
from edgehsi.formats.numerals import NumberParser, is_number
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.sniffing import Format, sniff
from edgehsi.formats.tables.csv_text import unescape_formula
from edgehsi.formats.tables.workbook import Rows, sheet_rows
from edgehsi.formats.text import read_text

# How much of the text is looked at to find its delimiter.
_SEARCHED_LINES = 100_000
_SAMPLE_LINES = 40
_SAMPLE_LINE_CHARS = 2000
_COMMENT = re.compile(r"#( |$)|\"?sep=.\"?\W*$")
# East Asian keyboards have full-width twins of the letters and digits.
_NARROW = {code + 0xFEE0: code for code in range(128) if chr(code).isalnum()}


@dataclass(frozen=True, eq=False)
class Grid:
    """A rectangle of trimmed cells, without empty rows."""

    path: Path
    text: Array
    """(rows, columns) of `str` objects, with "" for an empty cell."""
    numbers: Floats
    """The same cells as numbers, with NaN where a cell is not one."""
    rows: list[int]
    """The number of each row, as an editor shows it."""


def read_grid(path: Path, options: ReadOptions) -> Grid:
    """Read the cells of a text file, or of one sheet of an .xlsx workbook."""
    if sniff(path) is Format.ZIP:
        return _grid(path, sheet_rows(path, options.sheet), options, expect_points=True)
    return parse_grid(path, read_text(path, options.encoding), options)


def parse_grid(path: Path, text: str, options: ReadOptions, first_row: int = 1) -> Grid:
    """Split text into cells, at whichever delimiter fits it best.

    `first_row` is the number of the text's first line within its file, for messages.
    """
    check_limit(path, "lines", text.count("\n"), MAX_CELLS // 2)
    lines = _without_comments(text.split("\n"))
    delimiter = _delimiter(lines)
    _check_size(path, lines, delimiter)
    try:
        rows = [(row + first_row - 1, cells) for row, cells in _split(lines, delimiter)]
    except csv.Error as error:
        raise InputError(f"{path}: cannot be read as a table ({error}). Look for a stray quotation mark.") from error
    for row, cells in rows:
        if any("\n" in cell and delimiter in cell and re.search(r"\d\s*\n", cell) for cell in cells):
            raise InputError(f"{path}: a quotation mark in row {row} is not closed, and swallows later rows. Close it.")
    # Semicolons are the delimiter of locales with a decimal comma.
    return _grid(path, rows, options, expect_points=delimiter != ";")


def column_letters(column: int) -> str:
    """A spreadsheet's name for a column, counted from 0."""
    before, last = divmod(column, 26)
    return (column_letters(before - 1) if before else "") + chr(ord("A") + last)


def _without_comments(lines: list[str]) -> list[str]:
    """Blank out comments and Excel's "sep=" line, so that the other rows keep their numbers."""
    first_content = next((n for n, line in enumerate(lines) if line.strip() and not line.startswith("#")), 0)
    kept = []
    for number, line in enumerate(lines):
        is_opening_comment = number < first_content and line.startswith("#")
        if is_opening_comment and number == first_content - 1:
            kept.append(line.lstrip("# "))  # the last of them may hold the headings, as NumPy writes them
        elif is_opening_comment or _COMMENT.match(line):
            kept.append("")
        else:
            kept.append(line)
    return kept


def _check_size(path: Path, lines: list[str], delimiter: str) -> None:
    """Refuse a table that is too large, by counting its delimiters, which is far quicker than reading it."""
    widths = [len(line.split()) if delimiter == " " else line.count(delimiter) + 1 for line in lines if line]
    if not widths:
        return
    check_limit(path, "cells in a row", max(widths), MAX_SAMPLES)
    check_limit(path, "cells", sum(widths), MAX_CELLS)
    if max(widths) <= 2:  # wavelengths and values, and nothing that could tell spectra apart
        check_limit(path, "rows of two cells", len(widths), MAX_SAMPLES)


def _split(lines: Iterable[str], delimiter: str) -> Rows:
    """Split lines as CSV. A quoted cell may span lines, and its row has the number of the first."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows = []
    row = 1
    for cells in reader:
        rows.append((row, cells))
        row = reader.line_num + 1
    return rows


def _delimiter(lines: list[str]) -> str:
    """Choose the delimiter that leaves the most digits standing in cells that are numbers."""
    some_lines = lines[:: max(1, len(lines) // _SEARCHED_LINES)]
    filled = [line[:_SAMPLE_LINE_CHARS] for line in some_lines if re.search(r"\d", line)]
    sample = filled[:: max(1, len(filled) // _SAMPLE_LINES)]

    def score(delimiter: str) -> int:
        rows = [cells for line in sample for _, cells in _split([line], delimiter) if len(cells) > 1]
        if delimiter == " ":  # spaces also part the words of a title
            rows = [cells for cells in rows if 2 * sum(map(is_number, cells)) >= len(cells)]
        numbers = [cell for cells in rows for cell in cells if is_number(cell.strip())]
        return sum(character.isdigit() for cell in numbers for character in cell)

    # A space is a candidate only if most lines show no other delimiter.
    delimited = [line for line in sample if re.search(r"\S *[\t;|]|, | ,", line)]
    candidates = "\t;|," if 2 * len(delimited) > len(sample) else "\t;|, "
    return max(candidates, key=score)


def _grid(path: Path, rows: Rows, options: ReadOptions, expect_points: bool) -> Grid:
    """Trim the cells, drop empty rows, pad the others to one width, and parse the numbers."""
    kept: Rows = []
    for row, raw_cells in rows:
        cells = [_tidy(cell) for cell in raw_cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            kept.append((row, cells))
    if not kept:
        raise InputError(f"{path}: is empty. Check that this is the right file.")

    shape = (len(kept), max(len(cells) for _, cells in kept))
    check_limit(path, "cells", shape[0] * shape[1], MAX_CELLS)
    parser = NumberParser(path, (cell for _, cells in kept for cell in cells), options.decimal, expect_points)
    text = np.full(shape, "", object)
    numbers = np.full(shape, np.nan)
    for position, (row, cells) in enumerate(kept):
        text[position, : len(cells)] = cells
        numbers[position, : len(cells)] = [parser.read(cell, row) for cell in cells]
    numbers[np.isinf(numbers)] = np.nan
    return Grid(path, text, numbers, [row for row, _ in kept])


def _tidy(cell: str) -> str:
    """Normalise a cell's full-width characters and spaces, and remove its protection from spreadsheets."""
    narrow = cell if cell.isascii() else cell.translate(_NARROW)
    return unescape_formula(" ".join(narrow.split()))
