"""`edgehsi calibrate`: leading the user through a dark and a white reference."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edgehsi.cli.flags import Json, Saturation, WhiteReflectance
from edgehsi.core.errors import InputError
from edgehsi.reports.reference_verdict import print_verdict
from edgehsi.reports.terminal import busy_bar, print_json, say

if TYPE_CHECKING:
    from edgehsi.runtime.control.commands import Commands
    from edgehsi.sinks.base import Report


def calibrate(
    source: Annotated[str, typer.Argument(help="An instrument's URL, or a station's .toml.")],
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE.ehsc", help="By default, the station's calibration file."),
    ] = None,
    lines: Annotated[
        int | None, typer.Option(min=1, max=100_000, metavar="N", help="To average for each reference.")
    ] = None,
    saturation: Saturation = None,
    white_reflectance: WhiteReflectance = None,
    yes: Annotated[
        bool, typer.Option("--yes", "-y", help="Do not ask: the white tile is in place, and there is a shutter.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Save the references even if they are judged unfit.")] = False,
    as_json: Json = False,
) -> None:
    """Take dark and white references from an instrument, judge them, and save them with the exposure."""
    from edgehsi.api.calibration_run import open_calibration_run
    from edgehsi.core.atomic import PendingFile
    from edgehsi.core.settings import number_or_path
    from edgehsi.runtime.station import load_station

    station, folder = load_station(
        source,
        {"calibration.saturation": saturation, "calibration.white_reflectance": number_or_path(white_reflectance)},
    )
    output = output or station.calibration.file
    if output is None:
        raise InputError("Name the file to write, with -o FILE.ehsc.")
    if "://" not in station.source.url:
        raise InputError(f"{source}: expected an instrument's URL. References that are files go to --dark and --white.")
    PendingFile(output).discard()  # an output that cannot be written fails before the user does any work

    with open_calibration_run(station, folder) as commands:
        verdict = _take_references(commands, lines, output, ask=not yes, force=force)

    if as_json:
        print_json({**verdict, "path": str(output) if verdict["applied"] else None})
    else:
        print_verdict(verdict)
    if not verdict["applied"]:
        raise InputError(f"The references were not saved. {' '.join(verdict['problems'])}")
    say(f"Saved {output}. Give it to `edgehsi run` with --calibration.", stderr=as_json)


def _take_references(commands: "Commands", lines: int | None, output: Path, ask: bool, force: bool) -> "Report":
    """Take the dark reference and then the white, and return the verdict on the pair."""
    from edgehsi.runtime.control.requests import TakeReference

    commands.forget_references()
    has_shutter = commands.set_shutter(closed=False)
    if not has_shutter:
        if not ask:
            raise InputError("This instrument has no shutter, so someone must cover it. Leave out --yes.")
        _ask("Cover the lens or switch off the light", "Run it in a terminal.")
    with busy_bar("Taking the dark reference"):
        commands.take_reference(TakeReference(kind="dark", lines=lines))

    if ask:
        _ask("Place the white tile under the light", "With the white tile in place and a shutter, give --yes.")
    with busy_bar("Taking the white reference"):
        return commands.take_reference(TakeReference(kind="white", lines=lines, save=output, force=force))


def _ask(action: str, advice: str) -> None:
    """Ask the user to do something, and wait for Enter. If stdin has ended, raise an error with `advice`."""
    say(f"{action}, then press Enter.", stderr=True, style="bold")
    if not sys.stdin.readline():
        raise InputError(f"There is nobody to ask. {advice}")
