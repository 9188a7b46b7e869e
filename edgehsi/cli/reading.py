"""What the commands that read files share: two groups of flags, and opening what they name."""

import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgehsi.cli.flags import CalibrationFile, Dark, Saturation, White
from edgehsi.core.errors import InputError
from edgehsi.formats.options import ReadOptions

if TYPE_CHECKING:
    from edgehsi.core.cube import Cube
    from edgehsi.core.spectra import Spectra
    from edgehsi.engine.reference_choice import CalibrationSettings
    from edgehsi.formats.envi.header import Header

Command = Callable[..., None]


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


_READING_FLAGS = (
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
_CALIBRATION_FLAGS = tuple(
    inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
    for name, annotation in {
        "dark": Dark,
        "white": White,
        "calibration": CalibrationFile,
        "saturation": Saturation,
    }.items()
)


def with_read_options(command: Command) -> Command:
    """Show a command's parameter `read_options: ReadOptions` to typer as one flag for each field."""
    return _with_flags(command, "read_options", _READING_FLAGS, ReadOptions)


def with_calibration_options(command: Command) -> Command:
    """Show `references: "CalibrationSettings"` as --dark, --white, --calibration and --saturation."""
    return _with_flags(command, "references", _CALIBRATION_FLAGS, _calibration_settings)


def _calibration_settings(calibration: Path | None, **others: Any) -> "CalibrationSettings":
    from edgehsi.core.settings import parse_settings
    from edgehsi.engine.reference_choice import CalibrationSettings

    return parse_settings(CalibrationSettings, {"file": calibration, **others}, "The calibration options")


def _with_flags(
    command: Command, parameter: str, flags: Sequence[inspect.Parameter], build: Callable[..., object]
) -> Command:
    """typer sees `flags` in place of `parameter`, and the command gets what `build` makes of their values."""

    @functools.wraps(command)
    def wrapper(*arguments: Any, **named: Any) -> None:
        chosen = {flag.name: named.pop(flag.name, flag.default) for flag in flags}
        command(*arguments, **{parameter: build(**chosen)}, **named)

    signature = inspect.signature(command)
    parameters = [*(each for each in signature.parameters.values() if each.name != parameter), *flags]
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


def read_known_spectra(flag: str, path: Path, options: ReadOptions, advice: str) -> "Spectra":
    """The table or library that `flag` names beside a cube. `advice` is for one who names an image instead."""
    from edgehsi.core.spectra import Spectra
    from edgehsi.formats.opening import open_data

    if not isinstance(opened := open_data(path, options.for_known_spectra()), Spectra):
        opened.close()
        raise InputError(f"{flag} {path}: expected a table or library of spectra, but found an image. {advice}")
    return opened
