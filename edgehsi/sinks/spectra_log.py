"""A point spectrometer's readings as a table."""

import codecs
from pathlib import Path

import numpy as np

from edgehsi.core.bands import Bands
from edgehsi.core.errors import StorageError
from edgehsi.formats.tables.csv_text import add_rows, check_can_add_rows, csv_row, escape_formula
from edgehsi.formats.tables.reading_log import COLUMNS
from edgehsi.sinks.readings import Reading


class SpectraLog:
    """A CSV file that is only ever added to, a whole row at a time, so that a day's work survives a flat battery."""

    def __init__(self, path: Path, bands: Bands) -> None:
        self.path = path
        centres = bands.positions if bands.wavelengths_nm is not None else np.arange(1, bands.count + 1)
        self._heading = csv_row([*COLUMNS, *(f"{nm:.7g}" for nm in centres)])
        check_can_add_rows(path, self._heading)

    def add(self, reading: Reading, material: str = "", note: str = "") -> None:
        """Append a reading, with what the user says of it. Raises StorageError if the file cannot be written."""
        cells = {
            "time": reading.time,
            "line": reading.stamp.number,
            "material": escape_formula(material),
            "note": escape_formula(note),
            "class": escape_formula(reading.name),
            "label": reading.label,
            "score": f"{reading.score:.6g}",
            "flag": reading.reason,
            "units": reading.units,
        }
        details = [cells[name] for name in COLUMNS]
        values = [f"{value:.7g}" for value in reading.spectrum]
        row = csv_row([*details, *values])
        try:
            add_rows(self.path, codecs.BOM_UTF8 + self._heading, row)  # the mark makes Excel read UTF-8
        except OSError as error:
            raise StorageError(
                f"{self.path}: logging failed ({error.strerror}). Check the disk, and close the file in other programs."
            ) from error
