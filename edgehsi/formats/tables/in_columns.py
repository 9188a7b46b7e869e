"""Taking the spectra out of a table that has one in each column."""

import logging
import re
from collections import Counter

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.errors import InputError
from edgehsi.formats.tables.grid import column_letters
from edgehsi.formats.tables.headings import (
    is_counter,
    means_class,
    means_class_or_name,
    means_processed,
    means_quantity,
    means_raw_reading,
    means_spread,
    means_wavelength,
    means_width,
    plain,
)
from edgehsi.formats.tables.layout import MAX_HEADING_ROWS, RawSpectra, Table
from edgehsi.formats.text import listing

log = logging.getLogger(__name__)


def spectra_in_columns(table: Table, axis_column: int | None) -> RawSpectra:
    """Take a spectrum from each column beside the wavelengths in `axis_column`, which is None if there are none."""
    rows = _rows_of_bands(table, axis_column)
    header = _names_row(table, rows[0], axis_column)
    titles = [""] * table.text.shape[1]
    if header is not None:
        table.check_width(header, rows)
        titles = _titles(table, header)

    centres = None
    units = ""
    if axis_column is not None:
        centres = table.numbers[rows, axis_column]
        top = max(0, rows[0] - MAX_HEADING_ROWS)
        units = " ".join(table.text[top : rows[0], axis_column])

    columns = _without_helpers(table, titles, _spectrum_columns(table, rows, titles, axis_column, centres))
    names = _without_repeat_numbers([titles[column] for column in columns])
    places = [f"column {column_letters(column)}" for column in columns]
    return RawSpectra(table.numbers[np.ix_(rows, columns)].T, centres, units, names, places)


def _spectrum_columns(
    table: Table, rows: list[int], titles: list[str], axis_column: int | None, centres: Floats | None
) -> list[int]:
    """List the columns that hold spectra, and not wavelengths, band widths, band numbers or text."""
    columns = []
    for column, title in enumerate(titles):
        if column == axis_column or means_width(title):
            continue
        values = table.numbers[rows, column]
        is_empty = not np.isfinite(values).any()
        if is_empty and (not title or column in table.text_columns):
            continue
        if centres is not None and means_wavelength(title):  # some instruments repeat them for each spectrum
            if not np.array_equal(values, centres):
                raise InputError(
                    f"{table.path}: column {column_letters(column)} holds other wavelengths than the first such "
                    "column. Save each spectrum as a file of its own, and name their folder."
                )
            continue
        may_number_bands = column == 0 or not title or re.match("band|pixel|index", plain(title))
        if not (may_number_bands and is_counter(values)):
            columns.append(column)
    return columns


def _without_helpers(table: Table, titles: list[str], columns: list[int]) -> list[int]:
    """Leave out uncertainties, and the raw readings that instruments export beside one processed spectrum."""
    kept = [column for column in columns if not means_spread(titles[column])] or columns
    others = [column for column in kept if not means_raw_reading(titles[column])]
    if len(others) == 1 and means_processed(titles[others[0]]):
        kept = others
    if kept != columns:
        helpers = listing(repr(titles[column]) for column in sorted({*columns} - {*kept}))
        log.info("%s: the columns %s are not taken as spectra.", table.path, helpers)
    return kept


def _rows_of_bands(table: Table, axis_column: int | None) -> list[int]:
    """List the rows that hold a band. A row among them that has no wavelength raises `InputError`."""
    if axis_column is None:
        return list(range(table.first, table.last + 1))

    has_centre = table.is_number[:, axis_column]
    start = table.first + int(has_centre[table.first :].argmax())
    while start and has_centre[start - 1] and not table.text[start - 1, ~table.is_number[start - 1]].any():
        start -= 1  # a first band with its values missing
    rows: list[int] = (start + np.flatnonzero(has_centre[start:])).tolist()

    # Numbers under the heading of the wavelengths are a band too, whatever stands in its first cell.
    is_headed = any(map(means_wavelength, table.text[: table.first, axis_column]))
    if is_headed and not means_class_or_name(table.text[table.first, axis_column]):
        start = min(start, table.first)
    for row in range(start, len(table.text)):
        if has_centre[row]:
            continue
        repeats_headings = any((table.text[row] == above).all() for above in table.text[:start])
        if repeats_headings:
            continue
        cell = table.text[row, axis_column]
        if row < rows[-1] and table.filled_cells(row) > 1:
            raise InputError(
                f"{table.path}: expected a wavelength in row {table.row_numbers[row]}, but found {cell!r}. "
                "Correct it, or give each table a file of its own."
            )
        if table.is_number[row].any():
            log.warning("%s: left out row %d, which has %r for a wavelength.", table.path, table.row_numbers[row], cell)
    return rows


def _names_row(table: Table, first_band: int, axis_column: int | None) -> int | None:
    """Find the row that names the spectra, or None if nothing stands over them.

    It is a nearby row that is marked as classes, else one that heads the wavelengths too, else the nearest.
    """
    columns = [column for column in table.number_columns if column != axis_column]
    filled = [(table.text[row, columns] != "").sum() for row in range(first_band)]
    rows = [row for row, count in enumerate(filled) if count]
    rows = [row for row in rows if 2 * filled[row] >= len(columns)] or rows

    corner = table.text[:, axis_column or 0]
    marked = [row for row in rows[-4:] if means_class(corner[row])]
    headed = [row for row in rows[-3:] if means_wavelength(corner[row])]
    choices = marked or headed or rows[-1:]
    return choices[0] if choices else None


def _titles(table: Table, header: int) -> list[str]:
    """Read each column's title from row `header`, or from the row above if all of them only name a quantity.

    Instruments head each spectrum "Absorbance", with its name above that, or above its own wavelengths.
    """
    titles = list(table.text[header])
    columns = [column for column in table.number_columns if not means_wavelength(titles[column])]
    if header == 0 or len(columns) <= 1 or not all(means_quantity(titles[column]) for column in columns):
        return titles

    above = table.text[header - 1]
    names = list(titles)
    for column in columns:
        name = above[column]
        if not name and means_wavelength(titles[column - 1]):
            name = above[column - 1]
        if not name:
            return titles
        names[column] = name
    return names


def _without_repeat_numbers(names: list[str]) -> list[str]:
    """Restore repeated headings, which pandas and R make unique as PET, PET.1, PET.2."""
    seen: Counter[str] = Counter()
    restored = []
    for name in names:
        stem, _, number = name.rpartition(".")
        is_repeat = seen[stem] > 0 and number == str(seen[stem]) and not stem.isdigit()
        original = stem if is_repeat else name
        restored.append(original)
        seen[original] += 1
    if restored != names:
        example = next(name for name, original in zip(names, restored, strict=True) if name != original)
        log.info("Headings such as %r are taken as repeats.", example)
    return restored
