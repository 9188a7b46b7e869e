"""Text files of spectra: those of field spectrometers, known by their signatures, and any other as a table."""

import logging
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import Spectra
from edgehsi.formats.field.jcamp import is_jcamp, read_jcamp
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.spectra_checks import complete_spectra
from edgehsi.formats.tables.grid import parse_grid, read_grid
from edgehsi.formats.tables.reader import table_spectra
from edgehsi.formats.text import read_text
from edgehsi.formats.wavelengths import make_bands

log = logging.getLogger(__name__)

_SIGNATURE_SEARCH_CHARS = 20_000


class _FieldFile:
    """A field spectrometer's file: a `head` of entries such as `Key: value`, and a `body` of columns of numbers.

    `columns` is (columns, bands), with the wavelengths first. The keys of `entries` and the `headings` are in lower
    case.
    """

    def __init__(self, path: Path, head: str, body: str, options: ReadOptions) -> None:
        self.path = path
        self.options = options
        pairs = re.findall(r"^([^:=\n]+)[:=](.*)$", head, re.MULTILINE)
        self.entries = {key.strip().lower(): value.strip() for key, value in pairs}

        table = body.partition(">>>>>")[0]  # Ocean Optics closes it with ">>>>>End ..."
        grid = parse_grid(path, table, options, first_row=head.count("\n") + 1)
        first = int(np.isfinite(grid.numbers[:, 0]).argmax())
        self.headings = [heading.lower() for heading in grid.text[first - 1]] if first else []
        self.columns: Floats = grid.numbers[first:].T

        broken = ~np.isfinite(self.columns[0]) | (grid.text[first:] == "").any(axis=1)
        if len(self.columns) < 2 or broken.any():
            raise InputError(
                f"{path}: expected a wavelength and its values in row {grid.rows[first + int(broken.argmax())]}. "
                "The file may be damaged or cut short: copy it again."
            )

    def spectrum(self, values: Floats, units: str = "nm", percent: bool = False, count_key: str = "") -> Spectra:
        """Make the file's one spectrum from a column of `values`, divided by 100 if they are in `percent`.

        `units` are those of the wavelengths. `count_key` is a pattern for the entry that announces the number of
        values, which shows whether the file was cut short.
        """
        stated = ""
        if count_key:
            stated = next((value for key, value in self.entries.items() if re.match(count_key, key)), "")
        if stated.isdecimal() and len(values) < int(stated):
            raise InputError(f"{self.path}: announces {stated} values but has {len(values)}. Is it cut short?")
        if percent and not self.options.as_stored:
            values = values / 100
        bands = make_bands(self.path, len(values), self.columns[0], units, self.options)
        return complete_spectra(Spectra(self.path, values[None], bands, (self.path.stem,)))

    def column(self, pattern: str) -> int | None:
        """The index of the first column whose heading contains the pattern, or None."""
        return next((number for number, heading in enumerate(self.headings) if re.search(pattern, heading)), None)


def _svc(file: _FieldFile) -> Spectra:
    """Read the reflectance in a Spectra Vista .sig file."""
    if len(file.columns) != 4:
        raise InputError(
            f"{file.path}: expected wavelength, reference, target and reflectance, but found "
            f"{len(file.columns)} columns. Export it again."
        )
    return file.spectrum(file.columns[3], percent=True)


def _spectral_evolution(file: _FieldFile) -> Spectra:
    """Read the reflectance in a Spectral Evolution .sed file, or failing that the target's values."""
    column = file.column(r"reflect|tgt\./ref")
    if column is not None:
        return file.spectrum(file.columns[column], percent="%" in file.headings[column], count_key="channels")
    log.warning("%s holds no reflectance, so its last column is used as it is.", file.path)
    return file.spectrum(file.columns[file.column("target") or -1], count_key="channels")


def _ocean_optics(file: _FieldFile) -> Spectra:
    """Read an Ocean Optics export. An axis of pixels or Raman shifts gives no wavelengths."""
    if file.headings == ["w", "d", "r", "s", "p"]:  # a Jaz's wavelength, dark, reference, sample and processed
        return file.spectrum(file.columns[4], count_key="number of pixels")
    if len(file.columns) > 2:
        raise InputError(f"{file.path}: expected one spectrum in two columns. Save it in OceanView's column format.")
    mode = file.entries.get("xaxis mode", "nm").lower()
    units = "index" if re.search("pixel|raman", mode) else mode
    return file.spectrum(file.columns[1], units, count_key="number of pixels")


def _ecostress(file: _FieldFile) -> Spectra:
    """Read a file of the ECOSTRESS spectral library."""
    percent = bool(re.search("percent|%", file.entries.get("y units", "").lower()))
    return file.spectrum(file.columns[1], file.entries.get("x units", ""), percent, "number of x values")


def _envi_plot(file: _FieldFile) -> Spectra:
    """Read the spectra of a plot that ENVI has saved as text. It writes each name with its colour, as in "PET~~2"."""
    titles = [file.entries.get(f"column {number + 1}", "") for number in range(len(file.columns))]
    names = tuple(title.partition("~~")[0] or file.path.stem for title in titles[1:])
    bands = make_bands(file.path, file.columns.shape[1], file.columns[0], titles[0], file.options)
    return complete_spectra(Spectra(file.path, file.columns[1:], bands, names))


# For each format: the pattern of its signature, the pattern that ends its entries, and its reader.
_FORMATS: tuple[tuple[str, str, Callable[[_FieldFile], Spectra]], ...] = (
    (r"Spectra Vista SIG", r"^data *=.*$", _svc),
    (r"^Columns \[\d+\]:", r"^Data:.*$", _spectral_evolution),
    (r"^>+ *Begin .*Data", r"^>+ *Begin .*$", _ocean_optics),
    (r"^Number of X Values *:", r"^(?=[ \t]*\d[\d.,]*[ \t]+-?[\d.,]+[ \t]*$)", _ecostress),
    (r"\A\s*ENVI ASCII Plot File", r"^(?=[ \t]*-?\d)", _envi_plot),
)


def read_text_spectra(path: Path, options: ReadOptions) -> Spectra:
    """Read a text file as a field spectrometer's if it has the signature of one, and otherwise as a table."""
    text = read_text(path, options.encoding)
    if is_jcamp(text):
        return read_jcamp(path, text, options)
    flags = re.MULTILINE | re.IGNORECASE
    for signature, end_of_entries, reader in _FORMATS:
        found = re.search(signature, text[:_SIGNATURE_SEARCH_CHARS], flags)
        if found:
            end = re.compile(end_of_entries, flags).search(text, found.start())
            if end is None:
                raise InputError(f"{path}: ends before its spectrum begins. Copy it again.")
            return reader(_FieldFile(path, text[: end.end()], text[end.end() :], options))
    return table_spectra(parse_grid(path, text, options), options)


def read_workbook(path: Path, options: ReadOptions) -> Spectra:
    """Read the table of spectra in an .xlsx workbook."""
    return table_spectra(read_grid(path, options), options)
