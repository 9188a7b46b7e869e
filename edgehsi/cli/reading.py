"""Two groups of flags that the commands which read files share: how to read them, and how to calibrate them.

typer makes a command's flags from its signature. The decorators here replace one parameter of that signature with
a whole group of flags, and gather their values into one object before the command is called.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgehsi.cli.flags import CalibrationFile, Dark, Saturation, White, WhiteReflectance, WhiteRegion
from edgehsi.formats.options import ReadOptions

if TYPE_CHECKING:
    from edgehsi.engine.reference_choice import CalibrationSettings

Command = Callable[..., None]


class SpectraIn(StrEnum):
    """Whether each row or each column of a table is a spectrum."""

    ROWS = "rows"
    COLUMNS = "columns"


class NameFrom(StrEnum):
    """What a spectrum without a name of its own is named after."""

    FILE = "file"
    FOLDER = "folder"


class DecimalMark(StrEnum):
    """The decimal mark of the numbers in a table."""

    POINT = "point"
    COMMA = "comma"


class Binning(StrEnum):
    """What a camera makes of the elements that it bins."""

    MEAN = "mean"
    SUM = "sum"


def _flag(name: str, kind: Any, text: str, metavar: str | None = None) -> inspect.Parameter:
    """Make the parameter from which typer builds the flag for the field `name` of `ReadOptions`."""
    option = typer.Option(f"--{name.replace('_', '-')}", help=text, metavar=metavar, rich_help_panel="Reading files")
    annotation = bool if kind is bool else kind | None
    default = False if kind is bool else None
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
    _flag("group_column", str, "The heading of the column whose rows are held out together.", "HEADING"),
    _flag("name_from", NameFrom, "What names a spectrum that has no name of its own."),
    _flag("decimal", DecimalMark, "A table's decimal mark."),
    _flag("sheet", str, "The sheet of a workbook.", "NAME"),
    _flag("reference_offset", int, "The column of wider references, from 0, where the scan begins.", "N"),
    _flag("reference_binning", Binning, "How to bin references that are finer than the scan."),
    _flag("reflectance_scale", float, "The stored value that means 100 %, such as 10000 or 100.", "N"),
    _flag("band_set", str, "Hyperion's bands to use: calibrated (198) or clear (152).", "NAME"),
    _flag("as_stored", bool, "Apply no scale factor or no-data value, and no references found beside the file."),
)
_CALIBRATION_FLAGS = tuple(
    inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
    for name, annotation in {
        "dark": Dark,
        "white": White,
        "white_reflectance": WhiteReflectance,
        "white_region": WhiteRegion,
        "calibration": CalibrationFile,
        "saturation": Saturation,
    }.items()
)


def with_read_options(command: Command) -> Command:
    """Show a command's parameter `read_options: ReadOptions` to typer as one flag for each field."""
    return _with_flags(command, "read_options", _READING_FLAGS, ReadOptions)


def with_calibration_options(command: Command) -> Command:
    """Show `references: "CalibrationSettings"` as --dark, --white, --calibration and their kin."""
    return _with_flags(command, "references", _CALIBRATION_FLAGS, _calibration_settings)


def _calibration_settings(calibration: Path | None, **others: Any) -> "CalibrationSettings":
    from edgehsi.core.settings import parse_settings
    from edgehsi.engine.reference_choice import CalibrationSettings

    return parse_settings(CalibrationSettings, {"file": calibration, **others}, "The calibration options")


def _with_flags(
    command: Command, parameter: str, flags: Sequence[inspect.Parameter], build: Callable[..., object]
) -> Command:
    """Wrap a command so that typer sees `flags` in place of `parameter`, which gets what `build` makes of them."""

    @functools.wraps(command)
    def wrapper(*arguments: Any, **named: Any) -> None:
        values = {flag.name: named.pop(flag.name, flag.default) for flag in flags}
        group = {parameter: build(**values)}
        command(*arguments, **group, **named)

    signature = inspect.signature(command)
    parameters = [each for each in signature.parameters.values() if each.name != parameter]
    parameters += flags
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
    return wrapper
