"""`edgehsi control`: the commands that ask or change a running station."""

from collections.abc import Callable, Mapping
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from edgehsi.cli.flags import Json, Keys, WhiteReflectance
from edgehsi.core.errors import InputError
from edgehsi.reports.reference_verdict import print_verdict
from edgehsi.reports.terminal import print_facts, print_json, say, warn

app = typer.Typer(no_args_is_help=True)

Reply = Mapping[str, Any]


class ReferenceKind(StrEnum):
    """Which of the two references to take."""

    DARK = "dark"
    WHITE = "white"


@app.callback()
def control(
    context: typer.Context,
    endpoint: Annotated[str, typer.Argument(help="What was given to --control, or the station's .toml.")],
    keys: Keys = None,
) -> None:
    """Ask or change a running station."""
    context.obj = endpoint, keys


def _find_station(context: typer.Context) -> tuple[str, Path | None]:
    """Return the control endpoint and the folder of keys, reading them from a station's file if that was named."""
    endpoint, keys = context.obj
    if not endpoint.lower().endswith(".toml"):
        return endpoint, keys

    from edgehsi.runtime.station import load_station
    from edgehsi.transport.endpoints import loopback_if_wildcard

    station, _ = load_station(endpoint, {})
    if station.control.endpoint is None:
        raise InputError(f"{endpoint}: this station takes no commands. Give it a [control] endpoint.")
    return loopback_if_wildcard(station.control.endpoint), keys or station.keys


def _send(
    context: typer.Context, as_json: bool, show: Callable[[Reply], None], command: str, **arguments: Any
) -> Reply:
    """Send a command, print the reply as JSON or with `show`, warn of its alarms, and return it."""
    from edgehsi.transport.control_client import send_command

    endpoint, keys = _find_station(context)
    # The station has a working directory of its own.
    arguments = {key: str(value.absolute()) if isinstance(value, Path) else value for key, value in arguments.items()}
    reply = send_command(endpoint, command, keys=keys, **arguments)

    if as_json:
        print_json(reply)
    else:
        show(reply)
    for alarm in reply.get("alarms", ()):
        warn(alarm)
    return reply


@app.command()
def status(context: typer.Context, as_json: Json = False) -> None:
    """Show the state, rate, latency and losses."""
    from edgehsi.reports.run_display import run_facts

    def show(reply: Reply) -> None:
        print_facts({"state": reply["state"], "recipe": reply["recipe"], **run_facts(reply)})

    _send(context, as_json, show, "status")


@app.command()
def model(
    context: typer.Context, path: Annotated[Path, typer.Argument(metavar="MODEL")], as_json: Json = False
) -> None:
    """Swap the model, between two lines."""
    text = "{recipe} runs from line {first_line}. The next start loads the model that the station names, as before."
    _send(context, as_json, lambda reply: say(text.format_map(reply)), "model", path=path)


@app.command()
def reference(
    context: typer.Context,
    kind: ReferenceKind,
    lines: Annotated[int | None, typer.Option(min=1, metavar="N", help="How many lines to average.")] = None,
    save: Annotated[Path | None, typer.Option(metavar="FILE.ehsc", help="Also save the new pair.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Use it even if it is judged unfit.")] = False,
    white_reflectance: WhiteReflectance = None,
    as_json: Json = False,
) -> None:
    """Take a new dark or white reference. Lines are masked meanwhile, and a white pauses ejection."""

    def show(reply: Reply) -> None:
        if "next" in reply:
            say(f"Taken. It is used once the {reply['next']} reference is taken too.")
        else:
            print_verdict(reply)
        if reply["applied"]:
            say(f"In use, and saved in {save}." if save else "In use until the next start. --save FILE would keep it.")
        if reply.get("paused"):
            say("Ejection is paused. Remove the tile, and then give `resume`.")

    from edgehsi.core.settings import number_or_path

    # A station of an earlier release would refuse the key, even with no value.
    panel = {} if white_reflectance is None else {"white_reflectance": number_or_path(white_reflectance)}
    reply = _send(context, as_json, show, "reference", kind=str(kind), lines=lines, save=save, force=force, **panel)
    if not reply["applied"] and "next" not in reply:
        raise InputError(f"The old references stay in use. {' '.join(reply['problems'])}")


@app.command()
def exposure(context: typer.Context, microseconds: float, as_json: Json = False) -> None:
    """Set the exposure. Take new references afterwards."""

    def show(reply: Reply) -> None:
        say(f"The exposure is {reply['exposure_us']} us.")

    _send(context, as_json, show, "exposure", exposure_us=microseconds)


@app.command()
def record(
    context: typer.Context, folder: Annotated[Path, typer.Argument(metavar="DIR")], as_json: Json = False
) -> None:
    """Start recording raw lines."""
    _send(context, as_json, lambda reply: say(f"Recording from line {reply['first_line']}."), "record", folder=folder)


@app.command()
def stop_recording(context: typer.Context, as_json: Json = False) -> None:
    """Stop recording."""

    def show(reply: Reply) -> None:
        recording = reply["recording"]
        say(f"Recorded {recording['lines']:,} lines in {recording['folder']}.")

    _send(context, as_json, show, "stop-recording")


@app.command()
def pause(context: typer.Context, as_json: Json = False) -> None:
    """Stop ejecting, as before laying the white tile. Lines are still classified."""
    _send(context, as_json, lambda reply: say("Paused. The last pulse has ended, and everything passes."), "pause")


@app.command()
def resume(context: typer.Context, as_json: Json = False) -> None:
    """Eject again."""
    _send(context, as_json, lambda reply: say("Ejecting again."), "resume")


@app.command()
def speed(
    context: typer.Context, metres_per_second: Annotated[float, typer.Argument(min=0)], as_json: Json = False
) -> None:
    """Tell the sorter that the belt now runs at another speed, or with 0 that it stands."""
    text = "Pulses are timed for {speed_m_s:g} m/s, until the next start."
    _send(context, as_json, lambda reply: say(text.format_map(reply)), "speed", speed_m_s=metres_per_second)


@app.command()
def stop(context: typer.Context, as_json: Json = False) -> None:
    """End the run in good order."""
    _send(context, as_json, lambda reply: say("Stopping."), "stop")
