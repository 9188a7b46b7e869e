"""`edgehsi demo`: training, streaming and sorting, without an instrument."""

import sys
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgehsi.cli.flags import Json
from edgehsi.core.errors import InputError
from edgehsi.reports.terminal import print_facts, print_json, say

if TYPE_CHECKING:
    from edgehsi_sim.demo.scenes import DemoScene


class SceneName(StrEnum):
    """The scenes that the demonstration can stream."""

    CONVEYOR = "conveyor"
    INDIAN_PINES = "indian-pines"


def demo(
    scene: Annotated[
        SceneName, typer.Option(help="A simulated belt of flakes, or a real airborne scene.")
    ] = SceneName.CONVEYOR,
    lines: Annotated[int | None, typer.Option(min=1, metavar="N", help="How many lines to stream.")] = None,
    spectra: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="Make the flakes of these named spectra.")
    ] = None,
    eject: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="The material to eject (PVC). May be repeated.")
    ] = None,
    png: Annotated[Path, typer.Option(metavar="FILE", help="Where the picture goes.")] = Path("edgehsi-demo.png"),
    no_console: Annotated[bool, typer.Option("--no-console", help="Serve no web page.")] = False,
    watch: Annotated[bool, typer.Option("--watch", help="Then go on until Ctrl-C, to try the web page.")] = False,
    as_json: Json = False,
) -> None:
    """Train on one scene, stream another through the bus to a subscriber, and sort it with simulated air jets."""
    import tempfile

    from edgehsi.console.launch import open_console
    from edgehsi.core.atomic import atomic_write, refuse_overwriting
    from edgehsi.runtime.station import ConsoleSettings
    from edgehsi_sim.demo.picture import draw
    from edgehsi_sim.demo.scenes import conveyor, indian_pines
    from edgehsi_sim.demo.streaming import stream, stream_for_viewer

    if scene is not SceneName.CONVEYOR and (spectra or eject):
        raise InputError(f"--spectra and --eject are for the conveyor, but the scene is {scene}. Leave them out.")
    if watch and no_console:
        raise InputError("--watch needs the web page, but --no-console serves none. Leave one out.")
    refuse_overwriting([png], [spectra])

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="edgehsi-demo-")))
        with atomic_write(png) as picture:
            console = None if no_console else stack.enter_context(open_console(ConsoleSettings(), folder))
            if scene is SceneName.CONVEYOR:
                prepared = conveyor(folder, lines, spectra, eject or ())
            else:
                prepared = indian_pines(folder, lines)
            report, labels, outcome = stream(prepared, folder, console)
            draw(prepared, labels, outcome).save(picture, "PNG")

        if as_json:
            print_json({**report, "png": str(png)})
        else:
            _print_report(prepared, report, png)

        if console is None or report["reason"] != "finished":
            return
        if watch or (sys.stdout.isatty() and console.is_watched()):
            until = "Ctrl-C" if watch else "you close the page"
            say(f"\nThe stream goes on at {console.url} more slowly, until {until}.", stderr=True)
            stream_for_viewer(prepared, folder, console, until_unwatched=not watch)
        else:
            say("\nTo watch it and teach it in your browser: edgehsi demo --watch", stderr=True)


def _print_report(prepared: "DemoScene", report: dict[str, Any], png: Path) -> None:
    from edgehsi.reports.run_display import latency_as_text, run_facts

    accuracy = report["accuracy"]
    subscriber = report["subscriber"]
    facts: dict[str, object] = {
        "recipe": prepared.model.recipe,
        **run_facts(report),
        "subscriber": f"{subscriber['lines']:,} lines; {latency_as_text(subscriber['latency_ms'])}",
        "engine alone": f"{report['engine_lines_per_s']:,.0f} lines a second, on one core",
        "accuracy": "no test pixel was streamed" if accuracy is None else f"{accuracy:.1%} of the pixels",
    }
    if "sort" in report:
        facts["sort"] = _sort_as_text(report["sort"])
    facts["picture"] = png

    say(prepared.description + "\n", style="bold")
    print_facts(facts)


def _sort_as_text(sort: dict[str, Any]) -> str:
    if not sort["targets"]:
        return "no target flake reached the jets; stream more lines"
    purity = "none was ejected" if sort["purity"] is None else f"purity {sort['purity']:.1%}"
    return f"{sort['targets']} targets among {sort['flakes']} scored flakes; recovery {sort['recovery']:.1%}, {purity}"
