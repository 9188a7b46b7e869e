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
    as_json: Json = False,
) -> None:
    """List the cameras and serial ports, each with a URL for `edgehsi run`."""
    from edgehsi.runtime.drivers import find_devices

    if cti is not None and not cti.is_file():
        raise InputError(f"{cti}: expected a GenTL producer, but there is no such file. Check the path.")
    found, notes = find_devices({} if cti is None else {"cti": str(cti)})

    for note in notes:
        say(note, stderr=True, style="dim")
    if as_json:
        print_json({"devices": [asdict(device) for device in found], "notes": notes})
        return
    for device in found:
        say(device.url, style="bold")
        say(f"    {device.description}")
    if not found:
        say("No instrument was found. `edgehsi-sim` starts simulated ones, and sim:// needs nothing.")
