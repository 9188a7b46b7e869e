"""Reading the cells of an .xlsx workbook, at a cost that goes by what it holds and not by the ranges that it names."""

import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from edgehsi.core.errors import InputError, import_extra
from edgehsi.core.limits import MAX_CELLS, check_limit
from edgehsi.formats.numerals import is_number
from edgehsi.formats.sniffing import library_errors
from edgehsi.formats.text import MAX_TEXT_BYTES, listing, open_binary

Rows = list[tuple[int, list[str]]]
"""Each row's number, as an editor shows it, and its cells."""

_MAX_SHEET_ROWS = 1 << 20  # Excel's own limit
_MERGED_RANGE = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")


def sheet_rows(path: Path, wanted: str | None) -> Rows:
    """Read the `wanted` sheet of a workbook, or else the only visible one that holds a table of numbers."""
    with library_errors(path, "an .xlsx workbook"), open_binary(path) as stream, warnings.catch_warnings():
        with zipfile.ZipFile(stream) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(f"{path}: is a zip archive, but no .xlsx workbook. Unpack it, or save it as .xlsx.")
            check_limit(path, "unpacked bytes", sum(part.file_size for part in archive.infolist()), MAX_TEXT_BYTES)
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
        openpyxl = import_extra("openpyxl", "files", f"Reading {path.name}")
        # In its other mode, openpyxl makes an object for every cell of a merged range, however empty.
        book = openpyxl.load_workbook(stream, data_only=True, read_only=True)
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
    """Read the rows of a sheet that hold anything, as text."""
    sheet.reset_dimensions()  # they count cells that are only formatted, and some programs state wrong ones
    rows: dict[int, list[str]] = {}
    seen_cells = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        seen_cells += len(values)
        check_limit(path, "cells", seen_cells, MAX_CELLS)
        check_limit(path, "rows", number, _MAX_SHEET_ROWS)
        if values.count(None) < len(values):
            width = next(at for at in range(len(values), 0, -1) if values[at - 1] is not None)
            rows[number] = [_cell_text(value) for value in values[:width]]
    if rows:
        _repeat_merged_cells(path, rows, _merged_ranges(sheet))
    return list(rows.items())


def _merged_ranges(sheet: Any) -> list[tuple[int, int, int, int]]:
    """Return the first column and row, and the last column and row, of each merged range. They count from 1."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as xml:  # a read-only sheet does not tell of them
        return [range_boundaries(found.decode()) for found in _MERGED_RANGE.findall(xml.read())]


def _repeat_merged_cells(path: Path, rows: dict[int, list[str]], ranges: list[tuple[int, int, int, int]]) -> None:
    """Repeat each merged cell, such as a class over its spectra, as far as the table goes. A title is not repeated."""
    width = max(map(len, rows.values()))
    last_row = max(rows)
    repeated_cells = 0
    for left, top, right, bottom in ranges:
        top_cells = rows.get(top, [])
        name = top_cells[left - 1] if left <= len(top_cells) else ""
        is_title = right > left and sum(map(bool, top_cells)) == 1
        if not name or is_title:
            continue

        columns = min(right, width) - left + 1
        numbers = range(top, min(bottom, last_row) + 1)
        repeated_cells += columns * len(numbers)
        check_limit(path, "merged cells", repeated_cells, MAX_CELLS)
        for cells in filter(None, map(rows.get, numbers)):
            cells += [""] * (left - 1 - len(cells))
            cells[left - 1 : left - 1 + columns] = [name] * columns


def _cell_text(value: object) -> str:
    text = "" if value is None else str(value)
    # A stored number has no locale, so it must not look like a thousand with its separator.
    return f"{text}0" if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", text) else text
