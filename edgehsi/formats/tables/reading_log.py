"""The table of a spectrometer's readings that `--log` and the console write. docs/running.md describes it."""

import logging
from dataclasses import replace

import numpy as np

from edgehsi.core.errors import InputError
from edgehsi.core.line import Flag
from edgehsi.core.spectra import Spectra, Units
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.spectra_checks import complete_spectra
from edgehsi.formats.tables.grid import Grid
from edgehsi.formats.tables.headings import is_counter, plain, warn_of_lookalikes
from edgehsi.formats.wavelengths import make_bands

log = logging.getLogger(__name__)

COLUMNS = ("time", "line", "material", "note", "class", "label", "score", "flag", "units")
"""The headings that a log begins with. One for each band follows: its wavelength, or else its number."""
_INVALID_FLAGS = [str(flag.name).lower() for flag in (Flag.SATURATED, Flag.EMPTY, Flag.INVALID, Flag.DEAD)]


def is_log(grid: Grid) -> bool:
    """Whether a table has the headings of a log of readings."""
    return tuple(grid.text[0, : len(COLUMNS)]) == COLUMNS and bool(np.isfinite(grid.numbers[0, len(COLUMNS) :]).all())


def log_spectra(grid: Grid, options: ReadOptions) -> Spectra:
    """Read a log's spectra, named by `material`, which the user gave, and not by `class`, which a model guessed.

    Readings that are unnamed or flagged as invalid are kept, but are not examples for training. If some readings are
    reflectance, the others are left out.
    """
    heading = plain(options.name_column or "material")
    if heading not in COLUMNS:
        raise InputError(f"{grid.path}: has no column {heading!r} for --name-column. It has: {', '.join(COLUMNS)}.")
    cells = dict(zip(COLUMNS, grid.text.T, strict=False))
    rows = np.arange(1, len(grid.text))
    centres = grid.numbers[0, len(COLUMNS) :]
    if not len(rows) or not len(centres):
        raise InputError(f"{grid.path}: this log holds no reading yet.")

    is_calibrated = cells["units"][rows] == "reflectance"
    if is_calibrated.any() and not is_calibrated.all():
        log.warning(
            "%s: left out %d readings without a white reference, as the others have one.",
            grid.path,
            sum(~is_calibrated),
        )
        rows = rows[is_calibrated]

    given = cells[heading][rows]
    places = [f"row {grid.rows[row]}" for row in rows]
    warn_of_lookalikes(grid.path, list(given))
    spectra = Spectra(
        grid.path,
        grid.numbers[rows, len(COLUMNS) :],
        make_bands(grid.path, len(centres), None if is_counter(centres) else centres, "nm", options),
        tuple(name or f"{grid.path.stem}, {place}" for name, place in zip(given, places, strict=True)),
    )
    is_example = (given != "") & ~np.isin(cells["flag"][rows], _INVALID_FLAGS)
    units: Units = "unknown"
    if is_calibrated.any():
        units = "reflectance"
    elif (cells["units"][rows] == "counts").all():
        units = "counts"
    return complete_spectra(replace(spectra, units=units, is_example=is_example), places)
