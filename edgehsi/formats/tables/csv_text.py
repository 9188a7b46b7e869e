"""CSV files that a spreadsheet will open, and users' text in them."""

import codecs
import csv
import io
from collections.abc import Iterable
from pathlib import Path

from edgehsi.core.atomic import PendingFile
from edgehsi.core.errors import InputError


def csv_row(cells: Iterable[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerow(cells)
    return text.getvalue().encode(errors="replace")


def check_csv_name(path: Path) -> None:
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".tsv", ".json", ".hdr"):
        raise InputError(f"{path}: what is written there is CSV, which spreadsheets open. Let its name end in .csv.")


def check_can_add_rows(path: Path, heading: bytes) -> None:
    """The file must be absent, empty, or headed so."""
    check_csv_name(path)
    if not path.is_file():
        PendingFile(path).discard()
        return
    try:
        with path.open("r+b") as earlier:
            found = earlier.readline(len(heading) + 4).removeprefix(codecs.BOM_UTF8)
    except OSError as error:
        raise InputError(f"{path}: cannot add to it ({error.strerror}). Choose another place.") from error
    if found.rstrip() not in (b"", heading.rstrip()):
        raise InputError(
            f"{path}: rows cannot be added, as it has other columns, or was saved in another format. Name a new file."
        )


def add_rows(path: Path, heading: bytes, rows: bytes) -> None:
    """The file is not kept open, so it can be moved away between two calls. A row that a crash cut short is ended."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as table:
        if table.tell():
            table.seek(-1, io.SEEK_END)
            table.write(rows if table.read(1) == b"\n" else b"\r\n" + rows)
        else:
            table.write(heading + rows)


def as_text(cell: str) -> str:
    """With an apostrophe before whatever a spreadsheet would run as a formula. For text cells, not numbers."""
    is_formula = cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20"))
    return f"'{cell}" if is_formula else cell


def from_text(cell: str) -> str:
    """Undo `as_text`, and the ="text" with which other programs protect a cell."""
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") and as_text(cell[1:]) == cell else cell
