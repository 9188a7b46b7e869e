"""Splitting a CSV file, a text table or a workbook's sheet into a grid of cells."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Array, Floats
from edgehsi.core.errors import InputError, import_extra
from edgehsi.core.limits import check_limit
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.sniffing import Format, library_errors, sniff
from edgehsi.formats.tables.csv_text import unescape_formula
from edgehsi.formats.tables.numerals import NumberParser, is_number
from edgehsi.formats.text import MAX_TEXT_BYTES, listing, open_binary, read_text

MAX_CELLS = 50_000_000

# How much of the text is looked at to find its delimiter.
_SAMPLE_LINES = 40
_SAMPLE_LINE_CHARS = 2000
# East Asian keyboards have full-width twins of the letters and digits.
_NARROW = {code + 0xFEE0: code for code in range(128) if chr(code).isalnum()}

Rows = list[tuple[int, list[str]]]
"""Each row's number, as an editor shows it, and its cells."""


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
        return _grid(path, _sheet_rows(path, options.sheet), options, expect_points=True)
    return parse_grid(path, read_text(path, options.encoding), options)


def parse_grid(path: Path, text: str, options: ReadOptions, first_row: int = 1) -> Grid:
    """Split text into cells, at whichever delimiter fits it best.

    `first_row` is the number of the text's first line within its file, for messages.
    """
    lines = _without_comments(text.split("\n"))
    delimiter = _delimiter(lines)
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
        elif is_opening_comment or re.match(r"#( |$)|\"?sep=.\"?\W*$", line):
            kept.append("")
        else:
            kept.append(line)
    return kept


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
    filled = [line[:_SAMPLE_LINE_CHARS] for line in lines if re.search(r"\d", line)]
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


def _sheet_rows(path: Path, wanted: str | None) -> Rows:
    """Read the `wanted` sheet of a workbook, or else the only visible one that holds a table of numbers."""
    with library_errors(path, "an .xlsx workbook"), open_binary(path) as stream, warnings.catch_warnings():
        with zipfile.ZipFile(stream) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(f"{path}: is a zip archive, but no .xlsx workbook. Unpack it, or save it as .xlsx.")
            check_limit(path, "unpacked bytes", sum(part.file_size for part in archive.infolist()), MAX_TEXT_BYTES)
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
        openpyxl = import_extra("openpyxl", "files", f"Reading {path.name}")
        book = openpyxl.load_workbook(stream, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if wanted is not None:
            if wanted not in sheets:
                raise InputError(f"{path}: has no sheet {wanted!r}. Give --sheet one of: {listing(sheets)}.")
            return _cells_of(path, sheets[wanted])
        tables = {name: _cells_of(path, sheet) for name, sheet in sheets.items() if sheet.sheet_state == "visible"}

    tables = {name: rows for name, rows in tables.items() if _has_row_of_numbers(rows)}
    if len(tables) > 1:
        raise InputError(f"{path}: several sheets hold tables: {listing(tables)}. Choose one with --sheet.")
    if not tables:
        raise InputError(f"{path}: no sheet holds a table of numbers. If they are formulas, save it in Excel first.")
    return next(iter(tables.values()))


def _has_row_of_numbers(rows: Rows) -> bool:
    return any(sum(map(is_number, cells)) > 1 for _, cells in rows)


def _cells_of(path: Path, sheet: Any) -> Rows:
    """Read a sheet's cells as text. A merged cell is repeated over its range, unless it is a title."""
    check_limit(path, "cells", sheet.max_row * sheet.max_column, MAX_CELLS)
    rows = [list(map(_cell_text, row)) for row in sheet.iter_rows(values_only=True)]
    for merged in sheet.merged_cells.ranges:
        name = rows[merged.min_row - 1][merged.min_col - 1]
        is_title = merged.max_col > merged.min_col and sum(map(bool, rows[merged.min_row - 1])) == 1
        if not is_title:  # one class name over its repeats
            for row, column in merged.cells:
                rows[row - 1][column - 1] = name
    return list(enumerate(rows, start=1))


def _cell_text(value: object) -> str:
    text = "" if value is None else str(value)
    # A stored number has no locale, so it must not look like a thousand with its separator.
    return f"{text}0" if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", text) else text
