"""`edgehsi devices`: listing the instruments that the drivers can find."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from edgehsi.cli.flags import Json
from edgehsi.core.errors import InputError
from edgehsi.reports.terminal import print_json, say


def devices(
    cti: Annotated[Path | None, typer.Option(metavar="FILE", help="Use only this GenTL producer.")] = None,
    gige: Annotated[
        bool, typer.Option("--gige", help="Also search every network for GigE Vision cameras, by a broadcast.")
    ] = False,
    as_json: Json = False,
) -> None:
    """List the cameras and serial ports, each with a URL for `edgehsi run`."""
    from edgehsi.runtime.drivers import find_devices

    if cti is not None and not cti.is_file():
        raise InputError(f"{cti}: expected a GenTL producer, but there is no such file. Check the path.")
    options = {"cti": cti and str(cti), "gige": gige}
    found, notes = find_devices({name: value for name, value in options.items() if value})

    for note in notes:
        say(note, stderr=True, style="dim")
    if as_json:
        print_json({"devices": [asdict(device) for device in found], "notes": notes})
        return
    for device in found:
        say(device.url, style="bold")
        say(f"    {device.description}")
    if not found:
        hint = "" if gige else " To search the network for GigE cameras, give --gige."
        say(f"No instrument was found.{hint} `edgehsi-sim` starts simulated ones, and sim:// needs nothing.")
