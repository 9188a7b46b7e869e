"""`edgehsi calibrate`"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edgehsi.cli.flags import Json, Saturation
from edgehsi.core.errors import InputError
from edgehsi.reports.terminal import print_facts, print_json, progress_bar, say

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
    yes: Annotated[
        bool, typer.Option("--yes", "-y", help="Do not ask: the white tile is in place, and there is a shutter.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Save the references even if they are judged unfit.")] = False,
    as_json: Json = False,
) -> None:
    """Take dark and white references from an instrument, judge them, and save them with the exposure."""
    from concurrent.futures import ThreadPoolExecutor

    from edgehsi.core.atomic import PendingFile
    from edgehsi.engine.reference_choice import CalibrationSettings
    from edgehsi.runtime.session import open_session
    from edgehsi.runtime.station import Station, load_station

    station, folder = load_station(source, {})
    if (output := output or station.calibration.file) is None:
        raise InputError("Name the file to write, with -o FILE.ehsc.")
    if "://" not in station.source.url:
        raise InputError(f"{source}: expected an instrument's URL. References that are files go to --dark and --white.")
    PendingFile(output).discard()
    bare = Station(
        source=station.source.model_copy(update={"lines": None}),
        calibration=CalibrationSettings(saturation=saturation or station.calibration.saturation),
    )
    with open_session(bare, folder, needs_model=False) as session, ThreadPoolExecutor(1) as pool:
        running = pool.submit(session.run)  # lines keep flowing while the user is asked, so none is stale
        try:
            verdict = _take_both(session.commands, lines, output, not yes, force)
        finally:
            session.runner.stop()
            running.result()
    if as_json:
        print_json({**verdict, "path": str(output) if verdict["applied"] else None})
    else:
        print_verdict(verdict)
    if not verdict["applied"]:
        raise InputError(f"The references were not saved. {' '.join(verdict['problems'])}")
    say(f"Saved {output}. Give it to `edgehsi run` with --calibration.", stderr=as_json)


def _take_both(commands: "Commands", lines: int | None, output: Path, ask: bool, force: bool) -> "Report":
    from edgehsi.runtime.control.commands import TakeReference

    commands.forget_references()
    if not commands.set_shutter(closed=False):
        if not ask:
            raise InputError("This instrument has no shutter, so someone must cover it. Leave out --yes.")
        _ask("Cover the lens or switch off the light", "Run it in a terminal.")
    with progress_bar() as progress:
        progress.add_task("Taking the dark reference", total=None)
        commands.take_reference(TakeReference(kind="dark", lines=lines))
    if ask:
        _ask("Place the white tile under the light", "With the white tile in place and a shutter, give --yes.")
    with progress_bar() as progress:
        progress.add_task("Taking the white reference", total=None)
        return commands.take_reference(TakeReference(kind="white", lines=lines, save=output, force=force))


def _ask(action: str, without_asking: str) -> None:
    say(f"{action}, then press Enter.", stderr=True, style="bold")
    if not sys.stdin.readline():
        raise InputError(f"There is nobody to ask. {without_asking}")


def print_verdict(verdict: "Report") -> None:
    signal = verdict["signal_share"]
    print_facts(
        {
            "signal": "unknown without --saturation" if signal is None else f"{signal:.0%} of the detector's range",
            "saturated": f"{verdict['saturated_share']:.2%} of the elements",
            "dead elements": f"{verdict['dead_elements']:,}",
            "exposure": f"{verdict['exposure_us']:g} us" if verdict["exposure_us"] else "unknown",
        }
    )
    for note in verdict["advice"] + verdict["problems"] * verdict["applied"]:
        say(f"warning: {note}", stderr=True, style="yellow")
