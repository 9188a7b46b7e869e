"""The options that every command which reads files shares."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgehsi.core.errors import InputError
from edgehsi.formats.options import ReadOptions

if TYPE_CHECKING:
    from edgehsi.core.cube import Cube
    from edgehsi.formats.envi_header import Header


class SpectraIn(StrEnum):
    ROWS = "rows"
    COLUMNS = "columns"


class Decimal(StrEnum):
    POINT = "point"
    COMMA = "comma"


def _flag(name: str, kind: Any, text: str, metavar: str | None = None) -> inspect.Parameter:
    option = typer.Option(f"--{name.replace('_', '-')}", help=text, metavar=metavar, rich_help_panel="Reading files")
    annotation, default = (bool, False) if kind is bool else (kind | None, None)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[annotation, option]
    )


_FLAGS = (
    _flag("variable", str, "The MATLAB variable that holds the data.", "NAME"),
    _flag("labels_variable", str, "The MATLAB variable that holds the labels.", "NAME"),
    _flag("axes", str, "An array's axis order, such as lines,samples,bands, or bil, bip or bsq.", "ORDER"),
    _flag("wavelengths", str, "Band centres: a file, FIRST:LAST, a list, or a MATLAB variable.", "SOURCE"),
    _flag("wavelength_units", str, "nm, um, cm-1, or index to ignore the wavelengths.", "UNIT"),
    _flag("encoding", str, "The code page of text that is not Unicode, such as cp1251 or gbk.", "NAME"),
    _flag("spectra_in", SpectraIn, "Where a table has its spectra."),
    _flag("name_column", str, "The heading of the column that names a table's spectra.", "HEADING"),
    _flag("decimal", Decimal, "A table's decimal mark."),
    _flag("sheet", str, "The sheet of a workbook.", "NAME"),
    _flag("reference_offset", int, "The column of wider references, from 0, where the scan begins.", "N"),
    _flag("band_set", str, "Hyperion's bands to use: calibrated (198) or clear (152).", "NAME"),
    _flag("as_stored", bool, "Apply no scale factor or no-data value, and no references found beside the file."),
)


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show a command's parameter `read_options: ReadOptions` to typer as one flag for each field."""

    @functools.wraps(command)
    def wrapper(*arguments: Any, **named: Any) -> None:
        chosen = {flag.name: named.pop(flag.name, flag.default) for flag in _FLAGS}
        command(*arguments, read_options=ReadOptions(**chosen), **named)

    signature = inspect.signature(command, eval_str=True)
    parameters = [*(each for each in signature.parameters.values() if each.name != "read_options"), *_FLAGS]
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
    return wrapper


@contextmanager
def open_scene(path: Path, options: ReadOptions) -> Iterator[tuple["Cube", "Header | None"]]:
    """An image, and its ENVI header if it has one."""
    from edgehsi.core.spectra import Spectra
    from edgehsi.formats.opening import locate, open_located

    found = locate(path, options)
    opened = open_located(found, options)
    if isinstance(opened, Spectra):
        raise InputError(f"{path}: expected an image, but found {len(opened.names)} separate spectra. Name a cube.")
    with opened:
        yield opened, found.header
