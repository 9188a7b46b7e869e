"""`edgehsi bench`"""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edgehsi.cli.flags import Json
from edgehsi.reports.terminal import print_json, print_table, progress_bar, say

if TYPE_CHECKING:
    from edgehsi.core.arrays import Array
    from edgehsi.model.model import Model

SAM_RECIPE = "savgol(11, 2, deriv=1) | sam"
SVM_RECIPE = "savgol(11, 2) | pca(16, whiten=true) | svm(C=30, gamma=0.03)"
_PIXELS_A_CLASS = 120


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
    with progress_bar() as progress:
        progress.add_task("Timing", total=None)
        for each, spectra in _subjects(model):
            median, p99 = np.percentile(time_lines(each, Workload.of(spectra, samples), seconds, threads), (50, 99))
            results.append(
                {
                    "recipe": each.recipe,
                    "bands": each.bands.count,
                    "p50_ms": median,
                    "p99_ms": p99,
                    "lines_per_s": 1e3 / median,
                }
            )
    if as_json:
        print_json({"samples": samples, "threads": threads, "simulated": True, "results": results})
        return
    print_table(
        ("recipe", "bands", "median, ms", "p99, ms", "lines/s"),
        (
            (row["recipe"], row["bands"], f"{row['p50_ms']:.3f}", f"{row['p99_ms']:.3f}", f"{row['lines_per_s']:,.0f}")
            for row in results
        ),
    )
    say(f"\nSimulated lines of {samples} samples, on {threads} thread{'s' * (threads > 1)}.")


def _subjects(path: Path | None) -> Iterator[tuple["Model", "Array"]]:
    """Each model, with spectra like those that it will meet."""
    import edgehsi
    from edgehsi.steps.sampling import fair_sample
    from edgehsi_sim.conveyor import Conveyor
    from edgehsi_sim.sensor import Sensor

    if path is not None:
        model = edgehsi.load_model(path)
        yield model, model.training.means
        return
    belt = Conveyor(samples=256)
    sensor = Sensor(224, 256, dead_share=0, hot_share=0)
    reflectance, truth = belt.render(0, 400)
    dark, white = sensor.references()
    spectra = ((sensor.expose(reflectance[::4]) - dark) / (white - dark)).transpose(0, 2, 1).reshape(-1, 224)
    labels = truth[::4].ravel()
    chosen = fair_sample(labels.astype(int), _PIXELS_A_CLASS * len(belt.classes))
    for recipe in (SAM_RECIPE, SVM_RECIPE):
        yield edgehsi.train(spectra[chosen], labels[chosen], recipe, belt.bands.wavelengths_nm), spectra[chosen]
