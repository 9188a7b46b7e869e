"""Taking the spectra out of a table that has one in each row."""

import logging
import re

import numpy as np

from edgehsi.core.errors import InputError
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.tables.grid import column_letters
from edgehsi.formats.tables.headings import (
    is_counter,
    means_class,
    means_class_or_name,
    means_group,
    means_name,
    means_object,
    means_summary,
    means_width,
    plain,
)
from edgehsi.formats.tables.layout import BandRow, RawSpectra, Table
from edgehsi.formats.text import listing

log = logging.getLogger(__name__)

_BAND_NUMBERS = re.compile("(band|pixel|channel)s?( no| number)?|index")


def spectra_in_rows(table: Table, band_row: BandRow | None, options: ReadOptions) -> RawSpectra:
    """Take a spectrum from each row under `band_row`, leaving out repeated headings, remarks and summaries.

    Without a band row, every column of numbers is a band.
    """
    header = None if band_row is None else band_row.row
    columns = table.number_columns if band_row is None else band_row.columns
    if header is not None and not columns:
        raise InputError(
            f"{table.path}: holds facts about samples, and no spectra: its headings are "
            f"{listing(filter(None, table.text[header]))}. "
            "Head the bands with their wavelengths, or as b1, b2 and so on."
        )
    rows = _spectrum_rows(table, header)

    titles = [""] * table.text.shape[1] if header is None else list(table.text[header])
    others = sorted({*table.text_columns, *table.number_columns} - set(columns))
    group_column = None
    if options.group_column is not None:
        group_column = table.column_headed(options.group_column, titles, others, "--group-column")
    name_column = _name_column(table, titles, [each for each in others if each != group_column], options.name_column)
    if header is not None:
        rows = _without_band_details(table, rows, columns, name_column)
    names = [""] * len(rows) if name_column is None else list(table.text[rows, name_column])
    heading = "" if header is None or name_column is None else table.text[header, name_column]
    if heading and heading in names:
        row_number = table.row_numbers[rows[names.index(heading)]]
        raise InputError(f"{table.path}: another table begins in row {row_number}. Give it a file of its own.")
    while len(rows) > 1 and means_summary(names[-1]):
        log.warning("%s: left out row %d, %r, as a summary.", table.path, table.row_numbers[rows[-1]], names[-1])
        rows.pop()
        names.pop()
    if group_column is None:
        group_column = _likely_group_column(table, titles, rows, [each for each in others if each != name_column])
    if header is not None:
        _warn_of_ignored_columns(table, titles, [each for each in others if each not in (name_column, group_column)])

    # A flag may have chosen a column that was taken for a band.
    kept = [position for position, column in enumerate(columns) if column not in (name_column, group_column)]
    values = table.numbers[np.ix_(rows, [columns[position] for position in kept])]
    centres = None if band_row is None or band_row.centres is None else band_row.centres[kept]
    units = "" if band_row is None else band_row.units
    places = [f"row {table.row_numbers[row]}" for row in rows]
    groups = None if group_column is None else tuple(table.text[rows, group_column])
    return RawSpectra(values, centres, units, names, places, groups)


def _spectrum_rows(table: Table, header: int | None) -> list[int]:
    """List the rows under the headings, without repeats of the headings and without remarks at the end."""
    if header is None:
        rows = list(range(table.first, len(table.text)))
    else:
        rows = [row for row in range(header + 1, len(table.text)) if (table.text[row] != table.text[header]).any()]
    while rows and table.filled_cells(rows[-1]) == 1:
        log.info("%s: row %d is taken as a remark.", table.path, table.row_numbers[rows[-1]])
        rows.pop()
    if header is not None:
        table.check_width(header, rows)
    return rows


def _without_band_details(table: Table, rows: list[int], band_columns: list[int], name_column: int | None) -> list[int]:
    """Leave out the first rows, as far as they tell of the bands: their units, types, widths or numbers."""
    for position, row in enumerate(rows):
        name = "" if name_column is None else table.text[row, name_column]
        cells = set(table.text[row, band_columns])
        is_one_word = len(cells) == 1 and not table.is_number[row].any() and plain(*cells) not in ("na", "nan", "n a")
        is_unit_or_type = is_one_word and (cells != {""} or plain(name) in ("", "class", "meta"))
        is_numbering = _BAND_NUMBERS.fullmatch(plain(name)) and is_counter(table.numbers[row, band_columns])
        if not (is_unit_or_type or is_numbering or means_width(name)):
            return rows[position:]
        log.info("%s: row %d tells of the bands, and is no spectrum.", table.path, table.row_numbers[row])
    return rows


def _name_column(table: Table, titles: list[str], others: list[int], wanted: str | None) -> int | None:
    """Find the column that names the spectra: the one headed `wanted`, or the only likely one of `others`, or None."""
    if wanted is not None:
        return table.column_headed(wanted, titles, others)

    # In order of preference: text headed as classes, numbers headed so, any text, any numbers but a counter.
    classes = [column for column in others if means_class(titles[column])]
    choices = (
        [column for column in classes if column in table.text_columns]
        or classes
        or [column for column in others if column in table.text_columns]
        or [column for column in others if not is_counter(table.numbers_in(column))]
    )
    choices = [column for column in choices if not means_object(titles[column])] or choices
    if len(choices) > 1:
        offered = listing(repr(titles[column] or column_letters(column)) for column in choices)
        advice = "Choose one with --name-column." if any(titles) else "Add a row of headings, with 'class' over one."
        raise InputError(f"{table.path}: several columns could name the spectra: {offered}. {advice}")
    return choices[0] if choices else None


def _likely_group_column(table: Table, titles: list[str], rows: list[int], others: list[int]) -> int | None:
    """Find among `others` a column of objects, or else of sample names that repeat, or else of batches and the like."""
    choices = (
        [column for column in others if means_object(titles[column])]
        or [column for column in others if means_name(titles[column]) and len({*table.text[rows, column]}) < len(rows)]
        or [column for column in others if means_group(titles[column])]
    )
    return choices[0] if choices else None


def _warn_of_ignored_columns(table: Table, titles: list[str], unused: list[int]) -> None:
    """Warn of columns of numbers without a wavelength: measured properties, or bands with a mistyped heading."""
    ignored = [
        column
        for column in unused
        if column in table.number_columns
        and not means_class_or_name(titles[column])
        and not is_counter(table.numbers_in(column))
    ]
    if ignored:
        described = listing(f"{column_letters(column)} ({titles[column]!r})" for column in ignored)
        log.warning("%s: ignored the columns %s, whose headings are not those of bands.", table.path, described)
