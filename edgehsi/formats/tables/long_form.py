"""Taking the spectra out of a long table, which has one value in each row.

    sample   wavelength   reflectance
    PET      400          0.31
    PET      410          0.33
    PVC      400          0.52
    PVC      410          0.50

The rows may come spectrum by spectrum, or wavelength by wavelength.
"""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.errors import InputError
from edgehsi.formats.tables.grid import column_letters
from edgehsi.formats.tables.headings import (
    MIN_ORDERED_SHARE,
    is_axis,
    is_counter,
    means_class,
    means_class_or_name,
    means_quantity,
    means_spread,
    means_width,
)
from edgehsi.formats.tables.layout import MAX_HEADING_ROWS, RawSpectra, Table
from edgehsi.formats.text import listing
from edgehsi.formats.wavelengths import MIN_NM, is_ordered

_MAX_UNIQUE_SHARE = 2 / 3  # overlapping detectors repeat far fewer wavelengths
_MIN_RESTART_OVERLAP = 0.5  # of the wider of two stretches of wavelengths

# Wavelengths that no heading names are looked for in so many columns, and must be this many.
_MAX_UNHEADED_COLUMNS = 10
_MIN_UNHEADED_BANDS = 5


def find_long_axis(table: Table, axis_column: int | None) -> int | None:
    """Find the column in which the wavelengths of several spectra follow each other. None if the table is not long."""
    if axis_column is not None:
        centres = table.numbers_in(axis_column)
        unique = np.unique(centres)
        is_repeated = len(unique) <= _MAX_UNIQUE_SHARE * len(centres)
        return axis_column if is_axis(unique) and (is_repeated or _starts_again(centres)) else None

    # Without that, it takes a column that repeats its values evenly, and only one other that could be measured.
    titles = _titles(table, table.first)
    for column in table.number_columns[:_MAX_UNHEADED_COLUMNS]:
        unique, counts = np.unique(table.numbers_in(column), return_counts=True)
        if len(unique) >= _MIN_UNHEADED_BANDS and unique[0] >= MIN_NM and counts.min() == counts.max() > 1:
            others = [other for other in table.number_columns if other != column]
            return column if len(_measured_columns(table, titles, others)) == 1 else None
    return None


def spectra_in_long_form(table: Table, axis_column: int, name_heading: str | None) -> RawSpectra:
    """Gather the rows into spectra. `name_heading` is the value of --name-column.

    Rows belong together if they agree in every column that is headed as a name or a class. Where such rows repeat
    their wavelengths, the first of each wavelength make one spectrum, the second another, and so on.
    """
    rows = table.first + np.flatnonzero(table.is_number[table.first :, axis_column])
    titles = _titles(table, int(rows[0]))
    others = [column for column in sorted({*table.text_columns, *table.number_columns}) if column != axis_column]
    name_column = _name_column(table, titles, others, name_heading)
    key_columns = [column for column in others if column == name_column or means_class_or_name(titles[column])]
    key_columns = [column for column in key_columns if not is_counter(table.numbers[rows, column])]
    value_column = _value_column(table, titles, [column for column in others if column != name_column])

    centres, bands = np.unique(table.numbers[rows, axis_column], return_inverse=True)
    groups: defaultdict[tuple[str, ...], defaultdict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for row, band, key in zip(rows.tolist(), bands.tolist(), table.text[rows][:, key_columns], strict=True):
        groups[tuple(key)][band].append(row)

    spectra = []
    first_rows = []
    for rows_by_band in groups.values():
        repeats = {len(each) for each in rows_by_band.values()}
        if len(repeats) > 1 or 2 * len(rows_by_band) <= len(centres):
            raise _unclear(table, min(map(min, rows_by_band.values())))
        for its_rows in zip(*rows_by_band.values(), strict=True):
            spectrum = np.full(len(centres), np.nan)
            spectrum[list(rows_by_band)] = table.numbers[list(its_rows), value_column]
            spectra.append(spectrum)
            first_rows.append(min(its_rows))
    if len(spectra) == 1:
        raise _unclear(table, first_rows[0])

    names = ["" if name_column is None else table.text[row, name_column] for row in first_rows]
    units = " ".join(table.text[max(rows[0] - MAX_HEADING_ROWS, 0) : rows[0], axis_column])
    places = [f"from row {table.row_numbers[row]}" for row in first_rows]
    return RawSpectra(np.array(spectra), centres, units, names, places)


def _starts_again(centres: Floats) -> bool:
    """Whether ordered wavelengths jump back and cover most of the same range again, as no detector's overlap does."""
    if not is_ordered(centres, MIN_ORDERED_SHARE):
        return False
    steps = np.diff(centres)
    stretches = np.split(centres, np.flatnonzero(steps * np.median(steps) < 0) + 1)
    return any(
        min(one.max(), other.max()) - max(one.min(), other.min())
        > _MIN_RESTART_OVERLAP * max(np.ptp(one), np.ptp(other))
        for one, other in pairwise(stretches)
    )


def _name_column(table: Table, titles: list[str], others: list[int], wanted: str | None) -> int | None:
    """Find the column that names the spectra: the one headed `wanted`, or else the only likely one, or None."""
    if wanted is not None:
        other_titles = [title if column in others else "" for column, title in enumerate(titles)]
        return table.column_headed(wanted, other_titles, others)

    headed = [column for column in others if means_class_or_name(titles[column])]
    choices = (
        [column for column in others if means_class(titles[column])]
        or [column for column in headed if column in table.text_columns]
        or [column for column in others if column in table.text_columns]
        or [column for column in headed if not is_counter(table.numbers_in(column))]
    )
    if len(choices) > 1:
        offered = listing(repr(titles[column] or column_letters(column)) for column in others)
        raise InputError(f"{table.path}: several columns could name the spectra: {offered}. Give --name-column.")
    return choices[0] if choices else None


def _titles(table: Table, first_row: int) -> list[str]:
    """Read the headings: the first full row of those just above the numbers, since a row of units may follow it."""
    above = range(max(first_row - MAX_HEADING_ROWS, 0), first_row)
    header = max(above, key=table.filled_cells, default=None)
    return [""] * table.text.shape[1] if header is None else list(table.text[header])


def _measured_columns(table: Table, titles: list[str], columns: list[int]) -> list[int]:
    """List those of the columns that could hold the measured values. If some are headed as quantities, only they do."""
    choices = [
        column
        for column in columns
        if column in table.number_columns
        and not any(means(titles[column]) for means in (means_width, means_spread, means_class_or_name))
        and not is_counter(table.numbers_in(column))
    ]
    return [column for column in choices if means_quantity(titles[column])] or choices


def _value_column(table: Table, titles: list[str], others: list[int]) -> int:
    """Find the one column of measured values. Raises `InputError` if there is none, or several could be it."""
    choices = _measured_columns(table, titles, others)
    if len(choices) != 1:
        found = listing(repr(titles[column] or column_letters(column)) for column in choices) or "none"
        raise InputError(
            f"{table.path}: its wavelengths repeat, as in a table with one value in each row. That needs one column of "
            f"values, but it has {found}. Keep one, or give each table a file of its own."
        )
    return choices[0]


def _unclear(table: Table, row: int) -> InputError:
    return InputError(
        f"{table.path}: its wavelengths repeat, but the spectra from row {table.row_numbers[row]} on do not all have "
        "the same ones. Check the name in that row, or give each spectrum a column or a file of its own."
    )
