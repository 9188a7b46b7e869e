"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else, on stdout.")]
Dark = Annotated[Path | None, typer.Option(metavar="FILE", help="The dark reference.", rich_help_panel="Calibration")]
White = Annotated[Path | None, typer.Option(metavar="FILE", help="The white reference.", rich_help_panel="Calibration")]
WhiteReflectance = Annotated[
    str | None,
    typer.Option(
        metavar="NUMBER|FILE",
        help="The reflectance of the white panel, such as 0.5, or a table of it by wavelength.",
        rich_help_panel="Calibration",
    ),
]
WhiteRegion = Annotated[
    str | None,
    typer.Option(
        metavar="LINES[,SAMPLES]",
        help="Where the white panel lies in the scan, or in --white, such as 0:19 or 0:19,100:140.",
        rich_help_panel="Calibration",
    ),
]
CalibrationFile = Annotated[
    Path | None,
    typer.Option(
        "--calibration", metavar="FILE", help="Both, from `edgehsi calibrate`.", rich_help_panel="Calibration"
    ),
]
Saturation = Annotated[
    float | None,
    typer.Option(min=1, metavar="COUNT", help="The count at which the detector clips.", rich_help_panel="Calibration"),
]
Keys = Annotated[Path | None, typer.Option(metavar="DIR", help="CURVE keys, from `edgehsi keys`.")]
