"""Reading a table of spectra, which stand in rows, in columns, or one below another."""

import logging
from pathlib import Path

import numpy as np

from edgehsi.core.errors import InputError
from edgehsi.core.spectra import Spectra
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.spectra_checks import complete_spectra
from edgehsi.formats.tables.grid import Grid
from edgehsi.formats.tables.headings import MIN_ORDERED_SHARE, means_quantity, warn_of_lookalikes
from edgehsi.formats.tables.in_columns import spectra_in_columns
from edgehsi.formats.tables.in_rows import spectra_in_rows
from edgehsi.formats.tables.layout import RawSpectra, Table
from edgehsi.formats.tables.long_form import find_long_axis, spectra_in_long_form
from edgehsi.formats.tables.reading_log import is_log, log_spectra
from edgehsi.formats.text import listing
from edgehsi.formats.wavelengths import is_ordered, make_bands, with_thousands_restored

log = logging.getLogger(__name__)


def table_spectra(grid: Grid, options: ReadOptions) -> Spectra:
    """Find the spectra in a grid of cells, with their names and wavelengths.

    Bands that are out of order are sorted, and spectra with missing values are left out. Where the layout is
    ambiguous, raises an `InputError` that says how to settle it.
    """
    if is_log(grid):
        return log_spectra(grid, options)

    found = _raw_spectra(Table(grid), options)
    values = found.values
    centres = None if found.centres is None else with_thousands_restored(grid.path, found.centres)
    if centres is not None and not is_ordered(centres, MIN_ORDERED_SHARE):
        if len(np.unique(centres)) < len(centres):
            raise InputError(f"{grid.path}: its wavelengths repeat. Give each spectrum a column or a row of its own.")
        values = values[:, np.argsort(centres)]
        centres = np.sort(centres)
    bands = make_bands(grid.path, values.shape[1], centres, found.units, options)

    names = _names(grid.path, found)
    warn_of_lookalikes(grid.path, names)
    return complete_spectra(Spectra(grid.path, values, bands, tuple(names), groups=found.groups), found.places)


def _raw_spectra(table: Table, options: ReadOptions) -> RawSpectra:
    """Work out the table's layout, and take its spectra out."""
    band_row = table.find_band_row()
    axis_column = table.find_axis_column()
    if options.spectra_in != "rows" and (band_row is None or band_row.centres is None):
        long_axis = find_long_axis(table, axis_column)
        if long_axis is not None:
            return spectra_in_long_form(table, long_axis, options.name_column)

    orientation = options.spectra_in or table.orientation(band_row, axis_column)
    if orientation == "rows":
        found = spectra_in_rows(table, band_row, options)
    else:
        found = spectra_in_columns(table, axis_column)
    if not found.values.size:
        raise InputError(f"{table.path}: has no spectra in its {orientation}. Check the table, and --spectra-in.")
    return found


def _names(path: Path, found: RawSpectra) -> list[str]:
    """Name every spectrum. One without a name of its own takes the file's, with its place if there are several."""
    if any(found.names) and not all(found.names):
        unnamed = listing(place for place, name in zip(found.places, found.names, strict=True) if not name)
        log.warning("%s: the spectra in %s have no name, so each counts as a class of its own.", path, unnamed)
    if len(found.names) == 1 and (not found.names[0] or means_quantity(found.names[0])):
        return [path.stem]
    return [name or f"{path.stem}, {place}" for name, place in zip(found.names, found.places, strict=True)]
