"""`edgehsi listen`: following a run on its bus."""

from contextlib import closing, suppress
from typing import Annotated

import typer

from edgehsi.cli.flags import Json, Keys
from edgehsi.reports.terminal import print_json, say


def listen(
    endpoint: Annotated[str, typer.Argument(help="What was given to --publish.")],
    lines: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after this many lines.")] = None,
    timeout_s: Annotated[
        float, typer.Option(min=0, metavar="S", help="Give up after this much silence; 0 never does.")
    ] = 60,
    keys: Keys = None,
    as_json: Json = False,
) -> None:
    """Subscribe to a run and show what arrives, until it ends."""
    from edgehsi.reports.bus_tally import BusTally
    from edgehsi.transport.subscriber import Subscriber

    with closing(Subscriber(endpoint, keys=keys)) as subscriber:
        tally = BusTally(subscriber, to_stderr=as_json)
        with suppress(KeyboardInterrupt):
            say(f"Listening to {subscriber.endpoint}", stderr=True, style="dim")
            tally.receive(lines, timeout_s)

    if as_json:
        print_json(tally.report())
    else:
        tally.print_summary()
