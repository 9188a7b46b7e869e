"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else, on stdout.")]
Dark = Annotated[Path | None, typer.Option(metavar="FILE", help="The dark reference.", rich_help_panel="Calibration")]
White = Annotated[Path | None, typer.Option(metavar="FILE", help="The white reference.", rich_help_panel="Calibration")]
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
