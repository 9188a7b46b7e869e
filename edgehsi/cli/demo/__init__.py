"""`edgehsi demo`"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from edgehsi.cli.common import Json, print_facts, print_json, say


class SceneName(StrEnum):
    CONVEYOR = "conveyor"
    INDIAN_PINES = "indian-pines"


def demo(
    scene: Annotated[
        SceneName, typer.Option(help="A simulated belt of flakes, or a real airborne scene.")
    ] = SceneName.CONVEYOR,
    lines: Annotated[int | None, typer.Option(min=1, metavar="N", help="How many lines to stream.")] = None,
    png: Annotated[Path, typer.Option(metavar="FILE", help="Where the picture goes.")] = Path("edgehsi-demo.png"),
    no_console: Annotated[bool, typer.Option("--no-console", help="Serve no web page.")] = False,
    as_json: Json = False,
) -> None:
    """Train on one scene, stream another through the bus to a subscriber, and show the result."""
    import tempfile

    from edgehsi.cli.demo.picture import draw
    from edgehsi.cli.demo.scenes import conveyor, indian_pines
    from edgehsi.cli.demo.streaming import stream
    from edgehsi.cli.run_display import latency_as_text, run_facts
    from edgehsi.core.atomic import atomic_write

    with atomic_write(png) as picture, tempfile.TemporaryDirectory(prefix="edgehsi-demo-") as folder:
        prepared = (conveyor if scene is SceneName.CONVEYOR else indian_pines)(Path(folder), lines)
        report, labels = stream(prepared, Path(folder))
        draw(prepared, labels).save(picture, "PNG")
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
            "picture": png,
        }
    )
