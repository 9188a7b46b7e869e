"""Writing CSV files that a spreadsheet will open, and keeping users' text in them from running as formulas."""

import codecs
import csv
import io
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from edgehsi.core.atomic import PendingFile
from edgehsi.core.errors import InputError, writing_error

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")  # with their full-width forms


def csv_row(cells: Iterable[object]) -> bytes:
    """Format cells as one row of CSV in UTF-8, with its line end."""
    text = io.StringIO()
    csv.writer(text).writerow(cells)
    return text.getvalue().encode(errors="replace")


def check_csv_name(path: Path) -> None:
    """Raise `InputError` if an output's extension promises another format than CSV."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".tsv", ".json", ".hdr"):
        raise InputError(f"{path}: what is written there is CSV, which spreadsheets open. Let its name end in .csv.")


def has_heading(path: Path, heading: bytes) -> bool:
    """Tell whether a file exists, and begins with this row of headings."""
    with suppress(OSError):
        return path.is_file() and _first_row(path, len(heading)) == heading.rstrip()
    return False


def _first_row(path: Path, expected_bytes: int) -> bytes:
    with path.open("r+b") as table:
        return table.readline(expected_bytes + 4).removeprefix(codecs.BOM_UTF8).rstrip()


def check_can_add_rows(path: Path, heading: bytes) -> None:
    """Raise `InputError` unless the file can be written, and is absent, empty or begins with this row of headings."""
    check_csv_name(path)
    if not path.is_file():
        PendingFile(path).discard()  # proves that the folder can be written
        return
    try:
        found = _first_row(path, len(heading))
    except OSError as error:
        raise writing_error(path, "add to it", error) from error
    if found not in (b"", heading.rstrip()):
        raise InputError(
            f"{path}: rows cannot be added, as it has other columns, or was saved in another format. Name a new file."
        )


def add_rows(path: Path, heading: bytes, rows: bytes) -> None:
    """Append rows to a file, after `heading` if it is new or empty. A row that a crash cut short is ended first.

    The file is not kept open, so it can be moved away between two calls. If the disk fills, none of the rows stays.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+b", buffering=0) as table:
        if size := table.seek(0, io.SEEK_END):
            table.seek(-1, io.SEEK_END)
            content = rows if table.read(1) == b"\n" else b"\r\n" + rows
        else:
            content = heading + rows

        left = content
        try:
            while left:
                left = left[table.write(left) :]  # an unbuffered write may be partial
        except OSError:
            if table.seek(0, io.SEEK_END) == size + len(content) - len(left):  # nobody else has added to it
                table.truncate(size)
            raise


def escape_formula(cell: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run as a formula. This is for text cells, not numbers."""
    is_formula = cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell


def unescape_formula(cell: str) -> str:
    """Undo `escape_formula`, and the ="text" with which other programs protect a cell."""
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") and escape_formula(cell[1:]) == cell else cell
