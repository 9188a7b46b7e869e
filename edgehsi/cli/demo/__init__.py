"""`edgehsi demo`"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from edgehsi.cli.common import Json, print_facts, print_json, say
from edgehsi.core.errors import InputError


class SceneName(StrEnum):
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
    as_json: Json = False,
) -> None:
    """Train on one scene, stream another through the bus to a subscriber, and sort it with simulated air jets."""
    import tempfile

    from edgehsi.cli.demo.picture import draw
    from edgehsi.cli.demo.scenes import conveyor, indian_pines
    from edgehsi.cli.demo.streaming import stream
    from edgehsi.cli.run_display import latency_as_text, run_facts
    from edgehsi.core.atomic import atomic_write, refuse_overwriting

    if scene is not SceneName.CONVEYOR and (spectra or eject):
        raise InputError(f"--spectra and --eject are for the conveyor, but the scene is {scene}. Leave them out.")
    refuse_overwriting([png], [spectra])
    with atomic_write(png) as picture, tempfile.TemporaryDirectory(prefix="edgehsi-demo-") as folder:
        if scene is SceneName.CONVEYOR:
            prepared = conveyor(Path(folder), lines, spectra, eject or ())
        else:
            prepared = indian_pines(Path(folder), lines)
        report, labels, outcome = stream(prepared, Path(folder))
        draw(prepared, labels, outcome).save(picture, "PNG")
    if as_json:
        print_json({**report, "png": str(png)})
        return
    accuracy, subscriber = report["accuracy"], report["subscriber"]
    say(prepared.description + "\n", style="bold")
    print_facts(
        {
            "recipe": prepared.model.recipe,
            **run_facts(report),
            "subscriber": f"{subscriber['lines']:,} lines; {latency_as_text(subscriber['latency_ms'])}",
            "engine alone": f"{report['engine_lines_per_s']:,.0f} lines a second, on one core",
            "accuracy": "no test pixel was streamed" if accuracy is None else f"{accuracy:.1%} of the pixels",
            **({"sort": _sort_as_text(report["sort"])} if "sort" in report else {}),
            "picture": png,
        }
    )


def _sort_as_text(sort: dict[str, Any]) -> str:
    if not sort["targets"]:
        return "no target flake reached the jets; stream more lines"
    purity = "none was ejected" if sort["purity"] is None else f"purity {sort['purity']:.1%}"
    return f"{sort['targets']} targets among {sort['flakes']} scored flakes; recovery {sort['recovery']:.1%}, {purity}"
