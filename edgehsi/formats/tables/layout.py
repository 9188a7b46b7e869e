"""Finding where the spectra stand in a table that has titles, headings and remarks around them.

    Spectra in rows                              Spectra in columns

    class   400    410    420   <- band row      Wavelength   PET    PVC
    PET     0.31   0.33   0.32                   400          0.31   0.52
    PVC     0.52   0.50   0.47                   410          0.33   0.50
                                                 ^ axis column

A table is searched for both a band row and an axis column, and what is found decides its orientation. Rows and
columns are indices into the `Grid`; only messages use the numbers that an editor shows.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.errors import InputError
from edgehsi.formats.tables.grid import Grid
from edgehsi.formats.tables.headings import (
    is_axis,
    is_counter,
    means_class,
    means_class_or_name,
    means_group,
    means_metadata,
    means_wavelength,
    numbered_headings,
    plain,
)
from edgehsi.formats.text import listing

MAX_HEADING_ROWS = 3
"""How far above a column's numbers its heading and unit are looked for."""
_SAMPLE_ROWS = 20


@dataclass(frozen=True)
class BandRow:
    """The row that heads the bands of spectra in rows."""

    row: int
    columns: list[int]
    """The column of each band."""
    centres: Floats | None
    """The wavelength of each band, or None if the headings give none."""
    units: str = ""
    """Text that may name the unit of the centres."""


@dataclass(frozen=True)
class RawSpectra:
    """Spectra as they were taken from a table, before their bands, names and missing values are checked."""

    values: Floats
    """(spectra, bands), with NaN for a cell that is not a number."""
    centres: Floats | None
    units: str
    """Text that may name the unit of the centres."""
    names: list[str]
    """One for each spectrum, and blank if it has none."""
    places: list[str]
    """Where each spectrum stands, such as "row 7" or "column C"."""
    groups: tuple[str, ...] | None = None
    """The object of each spectrum, if a column gives that."""


class Table:
    """A grid, with what its mix of numbers and text shows about its layout."""

    def __init__(self, grid: Grid) -> None:
        self.path = grid.path
        self.text = grid.text
        self.numbers = grid.numbers
        self.row_numbers = grid.rows
        """The number of each row, as an editor shows it."""
        self.is_number = np.isfinite(grid.numbers)

        counts = self.is_number.sum(axis=1)
        if counts.max() < 2:
            raise InputError(
                f"{grid.path}: expected a table of spectra, but no row has two numbers. "
                f"It begins with {' '.join(grid.text[0])[:40]!r}. Check that this is the right file."
            )
        usual_count = np.median(counts[counts >= 2])
        full_rows = np.flatnonzero(counts >= max(2, usual_count / 2))
        self.first = int(full_rows[0])
        """The first row that is mostly numbers. Titles lie above it."""
        self.last = int(full_rows[-1])
        """The last row that is mostly numbers. Remarks lie below it."""

        # The first row may be headings, so it counts only if it is the only one.
        body_start = self.first + 1 if self.last > self.first else self.first
        body = slice(body_start, self.last + 1)
        numeric = self.is_number[body].sum(axis=0)
        filled = (self.text[body] != "").sum(axis=0)
        self.number_columns: list[int] = np.flatnonzero(2 * numeric > filled).tolist()
        """The columns in which most of the filled cells are numbers."""
        self.text_columns: list[int] = np.flatnonzero((2 * numeric <= filled) & (filled > 0)).tolist()
        """The other columns that are not empty."""

    def find_band_row(self) -> BandRow | None:
        """Find the row that would head the bands if the spectra stood in rows. None if no row could."""
        marked = self._marked_band_row()
        if marked is not None:
            return self._band_row_of_numbers(marked)
        above = self._headings_row()
        if above is not None and not self._wavelength_heading(self.first):
            return self._band_row_of_words(above)
        return self._band_row_of_numbers(self.first)

    def find_axis_column(self) -> int | None:
        """Find the column that would hold the wavelengths if the spectra stood in columns. None if no column could.

        It is the one headed so, or else the first column of numbers that is not a counter, if it looks like an axis.
        """
        for column in self.number_columns:
            if self._is_headed_wavelength(column):
                return column
        for column in self.number_columns:
            values = self.numbers_in(column)
            if not is_counter(values):
                return column if is_axis(values) else None
        return None

    def orientation(self, band_row: BandRow | None, axis_column: int | None) -> Literal["rows", "columns"]:
        """Decide whether the spectra stand in rows or in columns. Raises `InputError` if that is unclear."""
        has_band_row = band_row is not None and band_row.centres is not None
        has_class_heading = band_row is not None and any(map(means_class, self.text[band_row.row]))
        has_names = bool(self.text_columns) or has_class_heading

        if axis_column is None:
            if has_band_row or has_names:
                return "rows"
        elif self._is_headed_wavelength(axis_column):
            # In the corner of a table, "Wavelength" may head its row and not its column.
            if not has_band_row or is_axis(np.unique(self.numbers_in(axis_column))):
                return "columns"
            return "rows"
        elif has_band_row and has_names:
            return "rows"
        elif not has_band_row and not has_names:
            return "columns"
        raise InputError(
            f"{self.path}: cannot tell whether its spectra stand in rows or in columns. "
            "Give --spectra-in rows or --spectra-in columns, or head the column of wavelengths 'Wavelength'."
        )

    def numbers_in(self, column: int) -> Floats:
        """A column's numbers from row `first` down, without the cells that are not numbers."""
        return self.numbers[self.first :, column][self.is_number[self.first :, column]]

    def filled_cells(self, row: int) -> int:
        """Count the cells of a row that are not empty."""
        return int((self.text[row] != "").sum())

    def check_width(self, header: int, rows: list[int]) -> None:
        """Raise `InputError` if one of `rows` has a number to the right of the last heading in row `header`."""
        width = int(np.flatnonzero(self.text[header] != "")[-1]) + 1
        for row in rows:
            if self.is_number[row, width:].any():
                raise InputError(
                    f"{self.path}: row {self.row_numbers[row]} has more cells than the headings in row "
                    f"{self.row_numbers[header]}. "
                    "Head every column, and put quotation marks around a name or number with a comma in it."
                )

    def column_headed(
        self, wanted: str, titles: list[str], offered_columns: list[int], flag: str = "--name-column"
    ) -> int:
        """Find the column that a flag asks for. Raises `InputError`, naming the offered ones, if none fits."""
        plain_titles = [plain(title) for title in titles]
        if plain(wanted) not in plain_titles:
            offered = listing(repr(titles[column]) for column in offered_columns if titles[column]) or "none"
            raise InputError(f"{self.path}: has no column {wanted!r} for {flag}. It has: {offered}.")
        return plain_titles.index(plain(wanted))

    def _words_in(self, row: int) -> list[str]:
        """The cells of a row that are neither empty nor numbers. In a row of wavelengths, these are its corner."""
        return [cell for cell in self.text[row, ~self.is_number[row]] if cell]

    def _wavelength_heading(self, row: int) -> str:
        """The words in a row that speak of wavelengths, such as "Wavelength (nm)". Blank if there are none."""
        return " ".join(filter(means_wavelength, self._words_in(row)))

    def _is_headed_wavelength(self, column: int) -> bool:
        top = max(0, self.first - MAX_HEADING_ROWS)
        return any(map(means_wavelength, self.text[top : self.first + 1, column]))

    def _headings_row(self) -> int | None:
        """Find the nearest row above the numbers that has words over most of them."""
        for row in range(self.first - 1, -1, -1):
            is_word = (self.text[row] != "") & ~self.is_number[row]
            if 2 * is_word[self.number_columns].sum() > len(self.number_columns):
                return row
            if not self.is_number[row].any() and self.filled_cells(row) > 1:
                return None
        return None

    def _marked_band_row(self) -> int | None:
        """Find a row of wavelengths beside "class" or an empty corner. What is above it is a title, however wide."""
        for row in range(self.first, min(self.first + _SAMPLE_ROWS, self.last)):
            corner = self._words_in(row)
            is_marked = any(means_class_or_name(cell) or means_wavelength(cell) for cell in corner)
            is_blank = row == self.first and not corner and bool(self.text_columns)
            centres = self.numbers[row, self.is_number[row]]
            if (is_marked or is_blank) and is_axis(centres) and 2 * len(centres) > len(self.number_columns):
                return row
            if len(centres) >= len(self.number_columns):
                break
        return None

    def _band_row_of_words(self, row: int) -> BandRow:
        """Take a row of words as the bands' headings. They give wavelengths if most are like "400 nm" or "X400"."""
        columns, centres, units = numbered_headings(self.text[row])
        if 2 * len(columns) <= len(self.number_columns):
            columns = [column for column in self.number_columns if not means_class_or_name(self.text[row, column])]
            facts = [column for column in columns if _is_fact(self.text[row, column])]
            return BandRow(row, [] if 2 * len(facts) >= len(columns) else sorted({*columns} - {*facts}), None)
        return BandRow(row, columns, centres if is_axis(np.sort(centres)) else None, units)

    def _band_row_of_numbers(self, row: int) -> BandRow | None:
        """Take a row of numbers as wavelengths or band numbers. None if it looks like the first spectrum instead."""
        columns: list[int] = np.flatnonzero(self.is_number[row]).tolist()
        centres = self.numbers[row, columns]
        if is_counter(centres):
            return BandRow(row, columns, None)

        corner = self._words_in(row)
        units = self._wavelength_heading(row)
        if units or any(map(means_class_or_name, corner)):
            return BandRow(row, columns, centres, units)

        # No heading says what the row is. A word in it that also names a later row makes it a spectrum.
        later = self.text[row + 1 :]
        is_different = (later != self.text[row]).any(axis=1)
        later_names = set(later[is_different][:, self.text_columns].ravel())
        if not is_axis(centres) or len(centres) <= 2 or later_names.intersection(corner):
            return None
        next_rows = self.numbers[row + 1 : row + 1 + _SAMPLE_ROWS, columns]
        if corner and 2 * sum(map(is_axis, next_rows)) > len(next_rows):
            raise InputError(
                f"{self.path}: row {self.row_numbers[row]} could hold wavelengths or a spectrum. "
                "Begin the row of wavelengths with 'class' or 'name', or add such a row."
            )
        return BandRow(row, columns, centres)


def _is_fact(heading: str) -> bool:
    return means_metadata(heading) or means_group(heading)
