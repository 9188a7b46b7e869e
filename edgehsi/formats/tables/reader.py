"""Tables of spectra, which stand in rows or in columns."""

import logging
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import Spectra
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.spectra_checks import complete_spectra
from edgehsi.formats.tables import headings
from edgehsi.formats.tables.grid import Grid, column_letters
from edgehsi.formats.tables.headings import is_axis, is_counter, means_class, means_name, means_wavelength, plain
from edgehsi.formats.tables.reading_log import is_log, log_spectra
from edgehsi.formats.text import listing
from edgehsi.formats.wavelengths import is_ordered, make_bands

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Reading:
    values: Floats
    centres: Floats | None
    units: str
    names: list[str]
    places: list[str]


@dataclass(frozen=True)
class _BandRow:
    """The row that heads the bands of spectra in rows."""

    row: int
    columns: list[int]
    centres: Floats | None
    units: str = ""


def table_spectra(grid: Grid, options: ReadOptions) -> Spectra:
    if is_log(grid):
        return log_spectra(grid, options)
    table = _Table(grid)
    band_row = table.band_row()
    axis_column = table.axis_column()
    layout = options.spectra_in or table.layout(band_row, axis_column)
    found = table.in_rows(band_row, options.name_column) if layout == "rows" else table.in_columns(axis_column)
    values = found.values
    centres = found.centres
    if not values.size:
        raise InputError(f"{grid.path}: has no spectra in its {layout}. Check the table, and --spectra-in.")
    if centres is not None and not is_ordered(centres, headings.ORDERED_SHARE):
        if len(np.unique(centres)) < len(centres):
            raise InputError(f"{grid.path}: its wavelengths repeat. Give each spectrum a column or a row of its own.")
        values = values[:, np.argsort(centres)]
        centres = np.sort(centres)
    bands = make_bands(grid.path, values.shape[1], centres, found.units, options)
    if any(found.names) and not all(found.names):
        unnamed = listing(place for place, name in zip(found.places, found.names, strict=True) if not name)
        log.warning("%s: the spectra in %s have no name, so each counts as a class of its own.", grid.path, unnamed)
    names = [name or f"{grid.path.stem}, {place}" for name, place in zip(found.names, found.places, strict=True)]
    if len(names) == 1 and (not found.names[0] or headings.means_quantity(names[0])):
        names = [grid.path.stem]
    headings.note_lookalikes(grid.path, names)
    return complete_spectra(Spectra(grid.path, values, bands, tuple(names)), found.places)


class _Table:
    def __init__(self, grid: Grid) -> None:
        self.path = grid.path
        self.text = grid.text
        self.numbers = grid.numbers
        self.rows = grid.rows
        self.is_number = np.isfinite(grid.numbers)
        counts = self.is_number.sum(axis=1)
        if counts.max() < 2:
            raise InputError(
                f"{grid.path}: expected a table of spectra, but no row has two numbers. "
                f"It begins with {' '.join(grid.text[0])[:40]!r}. Check that this is the right file."
            )
        full = np.flatnonzero(counts >= max(2, np.median(counts[counts >= 2]) / 2))
        self.first, self.last = int(full[0]), int(full[-1])
        """The first and last rows that are mostly numbers. Titles lie above, and remarks below."""
        body = slice(self.first + (self.last > self.first), self.last + 1)
        numeric = self.is_number[body].sum(axis=0)
        filled = (self.text[body] != "").sum(axis=0)
        self.number_columns: list[int] = np.flatnonzero(2 * numeric > filled).tolist()
        self.text_columns: list[int] = np.flatnonzero((2 * numeric <= filled) & (filled > 0)).tolist()

    def _headings_row(self) -> int | None:
        """The nearest row above the numbers, if it has words over most of them."""
        for row in range(self.first - 1, -1, -1):
            is_word = (self.text[row] != "") & ~self.is_number[row]
            if 2 * is_word[self.number_columns].sum() > len(self.number_columns):
                return row
            if not self.is_number[row].any() and (self.text[row] != "").sum() > 1:
                return None
        return None

    def _marked_band_row(self) -> int | None:
        """Wavelengths beside "class" or an empty corner. What stands above them is a title, however wide."""
        for row in range(self.first, min(self.first + 20, self.last)):
            corner = [cell for cell in self.text[row, ~self.is_number[row]] if cell]
            is_marked = any(_names_spectra(cell) or means_wavelength(cell) for cell in corner)
            is_blank = row == self.first and not corner and bool(self.text_columns)
            centres = self.numbers[row, self.is_number[row]]
            if (is_marked or is_blank) and is_axis(centres) and 2 * len(centres) > len(self.number_columns):
                return row
            if len(centres) >= len(self.number_columns):
                break
        return None

    def band_row(self) -> _BandRow | None:
        first = self.first
        above = self._headings_row()
        if (marked := self._marked_band_row()) is not None:
            first = marked
            above = None
        columns: list[int] = np.flatnonzero(self.is_number[first]).tolist()
        centres = self.numbers[first, columns]
        corner = [cell for cell in self.text[first, ~self.is_number[first]] if cell]
        units = " ".join(filter(means_wavelength, corner))
        if above is not None and not units:
            columns, centres, units = headings.numbered_headings(self.text[above])
            if 2 * len(columns) <= len(self.number_columns):
                columns = [each for each in self.number_columns if not _names_spectra(self.text[above, each])]
                return _BandRow(above, columns, None)
            return _BandRow(above, columns, centres if is_axis(np.sort(centres)) else None, units)
        later = self.text[first + 1 :]
        later_names = set(later[(later != self.text[first]).any(axis=1)][:, self.text_columns].ravel())
        is_headed = bool(units) or any(map(_names_spectra, corner))
        if is_counter(centres):
            return _BandRow(first, columns, None)
        if is_headed or (is_axis(centres) and len(centres) > 2 and not later_names.intersection(corner)):
            others = self.numbers[first + 1 : first + 21, columns]
            if not is_headed and corner and 2 * sum(map(is_axis, others)) > len(others):
                raise InputError(
                    f"{self.path}: row {self.rows[first]} could hold wavelengths or a spectrum. "
                    "Begin the row of wavelengths with 'class' or 'name', or add such a row."
                )
            return _BandRow(first, columns, centres, units)
        return None

    def axis_column(self) -> int | None:
        for column in self.number_columns:
            if self._is_headed_wavelength(column):
                return column
        for column in self.number_columns:
            values = self._numbers_in(column)
            if not is_counter(values):
                return column if is_axis(values) else None
        return None

    def _is_headed_wavelength(self, column: int) -> bool:
        return any(map(means_wavelength, self.text[max(0, self.first - 3) : self.first + 1, column]))

    def _numbers_in(self, column: int) -> Floats:
        return self.numbers[self.first :, column][self.is_number[self.first :, column]]

    def layout(self, band_row: _BandRow | None, axis_column: int | None) -> str:
        has_band_row = band_row is not None and band_row.centres is not None
        has_names = bool(self.text_columns) or (band_row is not None and any(map(means_class, self.text[band_row.row])))
        if axis_column is not None and self._is_headed_wavelength(axis_column):
            if not has_band_row or is_axis(np.unique(self._numbers_in(axis_column))):
                return "columns"
            return "rows"
        if axis_column is None and (has_band_row or has_names):
            return "rows"
        if axis_column is not None and has_band_row and has_names:
            return "rows"
        if axis_column is not None and not has_band_row and not has_names:
            return "columns"
        raise InputError(
            f"{self.path}: cannot tell whether its spectra stand in rows or in columns. "
            "Give --spectra-in rows or --spectra-in columns, or head the column of wavelengths 'Wavelength'."
        )

    def in_rows(self, band_row: _BandRow | None, name_heading: str | None) -> _Reading:
        header = None if band_row is None else band_row.row
        columns = self.number_columns if band_row is None else band_row.columns
        rows = list(range(self.first if header is None else header + 1, len(self.text)))
        if header is not None:
            rows = [row for row in rows if (self.text[row] != self.text[header]).any()]
        while rows and (self.text[rows[-1]] != "").sum() == 1:
            log.info("%s: row %d is taken as a remark.", self.path, self.rows[rows[-1]])
            del rows[-1]
        if header is not None:
            self._check_width(header, rows)
        name_column = self._name_column(header, columns, name_heading)
        names = [""] * len(rows) if name_column is None else list(self.text[rows, name_column])
        heading = "" if header is None or name_column is None else self.text[header, name_column]
        if heading and heading in names:
            row = self.rows[rows[names.index(heading)]]
            raise InputError(f"{self.path}: another table begins in row {row}. Give it a file of its own.")
        while len(rows) > 1 and headings.means_summary(names[-1]):
            log.warning("%s: left out row %d, %r, as a summary.", self.path, self.rows[rows[-1]], names[-1])
            del rows[-1], names[-1]
        if header is not None:
            self._note_other_numbers(header, columns, name_column)
        centres, units = (None, "") if band_row is None else (band_row.centres, band_row.units)
        kept = [position for position, column in enumerate(columns) if column != name_column]
        values = self.numbers[np.ix_(rows, [columns[position] for position in kept])]
        places = [f"row {self.rows[row]}" for row in rows]
        return _Reading(values, None if centres is None else centres[kept], units, names, places)

    def _note_other_numbers(self, header: int, bands: list[int], name_column: int | None) -> None:
        """Columns of numbers without a wavelength are measured properties, or else bands with a mistyped heading."""
        others = [
            column
            for column in sorted(set(self.number_columns) - {*bands, name_column})
            if not _names_spectra(self.text[header, column]) and not is_counter(self._numbers_in(column))
        ]
        if others:
            described = listing(f"{column_letters(column)} ({self.text[header, column]!r})" for column in others)
            log.warning("%s: ignored the columns %s, whose headings are not those of bands.", self.path, described)

    def _name_column(self, header: int | None, bands: list[int], wanted: str | None) -> int | None:
        titles = [""] * self.text.shape[1] if header is None else list(self.text[header])
        others = sorted({*self.text_columns, *self.number_columns} - set(bands))
        if wanted is not None:
            if plain(wanted) not in map(plain, titles):
                offered = listing(repr(titles[column]) for column in others if titles[column]) or "none"
                raise InputError(f"{self.path}: has no column {wanted!r} for --name-column. It has: {offered}.")
            return [plain(title) for title in titles].index(plain(wanted))
        classes = [column for column in others if means_class(titles[column])]
        choices = (
            [column for column in classes if column in self.text_columns]
            or classes
            or [column for column in others if column in self.text_columns]
            or [column for column in others if not is_counter(self._numbers_in(column))]
        )
        if len(choices) > 1:
            offered = listing(repr(titles[column] or column_letters(column)) for column in choices)
            raise InputError(
                f"{self.path}: several columns could name the spectra: {offered}. "
                + ("Choose one with --name-column." if any(titles) else "Add a row of headings, with 'class' over one.")
            )
        return choices[0] if choices else None

    def in_columns(self, axis_column: int | None) -> _Reading:
        rows = self._band_rows(axis_column)
        header = self._names_row(rows[0], axis_column)
        titles = [""] * self.text.shape[1]
        if header is not None:
            self._check_width(header, rows)
            titles = self._titles(header)
        centres = None if axis_column is None else self.numbers[rows, axis_column]
        columns = []
        for column, title in enumerate(titles):
            values = self.numbers[rows, column]
            is_empty = not np.isfinite(values).any()
            if column == axis_column or headings.means_width(title):
                continue
            if is_empty and (not title or column in self.text_columns):
                continue
            if centres is not None and means_wavelength(title):
                if not np.array_equal(values, centres):
                    raise InputError(
                        f"{self.path}: column {column_letters(column)} holds other wavelengths than the first such "
                        "column. Save each spectrum as a file of its own, and name their folder."
                    )
            elif not (is_counter(values) and (column == 0 or not title or re.match("band|pixel|index", plain(title)))):
                columns.append(column)
        units = "" if axis_column is None else " ".join(self.text[max(0, rows[0] - 3) : rows[0], axis_column])
        names = _without_repeat_numbers([titles[column] for column in columns])
        places = [f"column {column_letters(column)}" for column in columns]
        return _Reading(self.numbers[np.ix_(rows, columns)].T, centres, units, names, places)

    def _band_rows(self, axis_column: int | None) -> list[int]:
        if axis_column is None:
            return list(range(self.first, self.last + 1))
        has_centre = self.is_number[:, axis_column]
        start = self.first + int(has_centre[self.first :].argmax())
        while start and has_centre[start - 1] and not self.text[start - 1, ~self.is_number[start - 1]].any():
            start -= 1  # a first band with its values missing
        rows: list[int] = (start + np.flatnonzero(has_centre[start:])).tolist()
        # Numbers under the heading of the wavelengths are a band too, whatever stands in its first cell.
        is_headed = any(map(means_wavelength, self.text[: self.first, axis_column]))
        if is_headed and not _names_spectra(self.text[self.first, axis_column]):
            start = min(start, self.first)
        for row in range(start, len(self.text)):
            if has_centre[row] or any((self.text[row] == above).all() for above in self.text[:start]):
                continue
            cell = self.text[row, axis_column]
            if row < rows[-1] and (self.text[row] != "").sum() > 1:
                raise InputError(
                    f"{self.path}: expected a wavelength in row {self.rows[row]}, but found {cell!r}. "
                    "Correct it, or give each table a file of its own."
                )
            if self.is_number[row].any():
                log.warning("%s: left out row %d, which has %r for a wavelength.", self.path, self.rows[row], cell)
        return rows

    def _names_row(self, first_band: int, axis_column: int | None) -> int | None:
        """Among the rows over the spectra: one marked as classes, else the one that heads the wavelengths too."""
        spectra = [column for column in self.number_columns if column != axis_column]
        rows = [row for row in range(first_band) if (self.text[row, spectra] != "").any()]
        rows = [row for row in rows if 2 * (self.text[row, spectra] != "").sum() >= len(spectra)] or rows
        corner = self.text[:, axis_column or 0]
        marked = [row for row in rows[-4:] if means_class(corner[row])]
        headed = [row for row in rows[-3:] if means_wavelength(corner[row])]
        return next(iter(marked + headed + rows[-1:]), None)

    def _titles(self, header: int) -> list[str]:
        """Instruments head each spectrum "Absorbance", with its name above that, or above its own wavelengths."""
        titles = list(self.text[header])
        spectra = [column for column in self.number_columns if not means_wavelength(titles[column])]
        if header and len(spectra) > 1 and all(headings.means_quantity(titles[column]) for column in spectra):
            above = self.text[header - 1]
            names = {n: above[n] or (above[n - 1] if means_wavelength(titles[n - 1]) else "") for n in spectra}
            if all(names.values()):
                return [names.get(column, title) for column, title in enumerate(titles)]
        return titles

    def _check_width(self, header: int, rows: list[int]) -> None:
        width = int(np.flatnonzero(self.text[header] != "")[-1]) + 1
        for row in rows:
            if self.is_number[row, width:].any():
                raise InputError(
                    f"{self.path}: row {self.rows[row]} has more cells than the headings in row {self.rows[header]}. "
                    "Head every column, and put quotation marks around a name or number with a comma in it."
                )


def _names_spectra(heading: str) -> bool:
    return means_class(heading) or means_name(heading)


def _without_repeat_numbers(names: list[str]) -> list[str]:
    """pandas and R make repeated headings unique as PET, PET.1, PET.2."""
    seen: Counter[str] = Counter()
    restored = []
    for name in names:
        stem, _, number = name.rpartition(".")
        restored.append(stem if seen[stem] and number == str(seen[stem]) and not stem.isdigit() else name)
        seen[restored[-1]] += 1
    if restored != names:
        example = next(name for name, now in zip(names, restored, strict=True) if name != now)
        log.info("Headings such as %r are taken as repeats.", example)
    return restored
