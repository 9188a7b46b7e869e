"""`edgehsi warm` and `edgehsi keys`, which are run once, when a station is set up."""

from pathlib import Path
from typing import Annotated

import typer

from edgehsi.cli.flags import Json
from edgehsi.core.errors import EdgehsiError
from edgehsi.reports.terminal import busy_bar, print_json, say


def warm(as_json: Json = False) -> None:
    """Compile every kernel into the cache, so that no later start has to."""
    from edgehsi.core.jit import cache_root
    from edgehsi.reports.machine_checks import compile_all

    folder = cache_root()
    if folder is None:
        raise EdgehsiError("There is no cache to warm. Set EDGEHSI_CACHE_DIR to a writable folder.")
    with busy_bar("Compiling"):
        compile_all()
    if as_json:
        print_json({"cache": str(folder)})
    else:
        say(f"The kernels are in {folder}.")


def keys(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where the station keeps its keys.")],
    client: Annotated[str, typer.Option(metavar="NAME", help="The client to make a key for.")] = "client",
    as_json: Json = False,
) -> None:
    """Make CURVE keys for a station and a client. Keys that exist are kept."""
    from edgehsi.transport.keys import STATION, make_keys

    made = []
    for name in (client, STATION):
        if make_keys(folder, name):
            made.append(name)

    if as_json:
        print_json({"folder": str(folder), "made": made})
        return
    say(f"Made keys for: {', '.join(made)}." if made else "Both keys were there already.")
    say(f"Run the station with --keys {folder}. Copy {STATION}.key and {client}.key_secret to the client's own folder.")
