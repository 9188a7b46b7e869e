"""`edgehsi batch`: classifying many scenes in parallel."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edgehsi.cli.flags import Json
from edgehsi.cli.reading import with_calibration_options, with_read_options
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.terminal import print_json, print_table, progress_bar

if TYPE_CHECKING:
    from edgehsi.engine.reference_choice import CalibrationSettings


@with_read_options
@with_calibration_options
def batch(
    sources: Annotated[list[Path], typer.Argument(help="Cubes, capture folders or Hyperion products.")],
    model: Annotated[Path, typer.Option("--model", metavar="MODEL", help="From `edgehsi train`.")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="The folder for the class maps.")],
    read_options: ReadOptions,
    references: "CalibrationSettings",
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler.")] = None,
    workers: Annotated[int | None, typer.Option(min=1, max=1024, metavar="N", help="Local processes.")] = None,
    piece_lines: Annotated[int | None, typer.Option(min=1, metavar="N", help="Lines in one piece of work.")] = None,
    as_json: Json = False,
) -> None:
    """Classify many scenes, or one huge scene, in parallel. Run it again to resume."""
    from edgehsi.scene.batch.cluster import open_cluster
    from edgehsi.scene.batch.jobs import plan_jobs, run_jobs

    jobs = plan_jobs(sources, model, output, references, read_options, piece_lines)
    with open_cluster(scheduler, workers) as cluster, progress_bar() as progress:
        task = progress.add_task("Classifying", total=len(jobs))
        scenes = run_jobs(jobs, cluster, partial(progress.advance, task))

    if as_json:
        print_json({"scenes": scenes})
    else:
        rows = [(each["source"], each["status"], each.get("map", ""), each.get("lines", "")) for each in scenes]
        print_table(("scene", "status", "map", "lines"), rows, left=3)

    failures = [scene["status"] for scene in scenes if "error" in scene]
    if failures:
        message = (
            f"{len(failures)} of {len(scenes)} scenes have no new map. Repair them, and run the same command again."
        )
        if "failed" in failures:
            raise EdgehsiError(message)
        raise InputError(message)
