"""`edgehsi bench`: timing the engine on this machine."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edgehsi.cli.flags import Json
from edgehsi.reports.terminal import busy_bar, print_json, print_table, say

if TYPE_CHECKING:
    from edgehsi.core.arrays import Array
    from edgehsi.model.model import Model


def bench(
    model: Annotated[
        Path | None, typer.Option("--model", metavar="MODEL", help="Time this, not two built-in recipes.")
    ] = None,
    samples: Annotated[int, typer.Option(min=1, max=65536, metavar="N", help="The width of a line.")] = 1024,
    seconds: Annotated[float, typer.Option(min=0, max=3600, metavar="S", help="For each model.")] = 1.0,
    threads: Annotated[int, typer.Option(min=1, max=256, metavar="N", help="To share each line.")] = 1,
    as_json: Json = False,
) -> None:
    """Time the engine on this machine, from simulated raw counts to labels."""
    import numpy as np

    from edgehsi.engine.timing import Workload, time_lines

    results = []
    with busy_bar("Timing"):
        for timed, spectra in _models_to_time(model):
            times_ms = time_lines(timed, Workload.of(spectra, samples), seconds, threads)
            median, p99 = np.percentile(times_ms, (50, 99))
            results.append(
                {
                    "recipe": timed.recipe,
                    "bands": timed.bands.count,
                    "p50_ms": median,
                    "p99_ms": p99,
                    "lines_per_s": 1e3 / median,
                }
            )

    if as_json:
        print_json({"samples": samples, "threads": threads, "simulated": True, "results": results})
        return
    rows = [
        (row["recipe"], row["bands"], f"{row['p50_ms']:.3f}", f"{row['p99_ms']:.3f}", f"{row['lines_per_s']:,.0f}")
        for row in results
    ]
    print_table(("recipe", "bands", "median, ms", "p99, ms", "lines/s"), rows)
    noun = "threads" if threads > 1 else "thread"
    say(f"\nSimulated lines of {samples} samples, on {threads} {noun}.")


def _models_to_time(path: Path | None) -> Iterator[tuple["Model", "Array"]]:
    """Yield the model at `path`, or else the built-in ones, each with spectra like those that it will meet."""
    from edgehsi.model.model import load_model
    from edgehsi_sim.bench_models import train_bench_models

    if path is None:
        yield from train_bench_models()
    else:
        model = load_model(path)
        yield model, model.training.means
