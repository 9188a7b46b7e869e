"""`edgehsi train`"""

from pathlib import Path
from typing import Annotated

import typer

from edgehsi.cli.common import CalibrationFile, Dark, Json, Saturation, White, print_json, progress_bar, say
from edgehsi.cli.reading import with_read_options
from edgehsi.formats.options import ReadOptions


@with_read_options
def train(
    data: Annotated[list[Path], typer.Argument(help="Cubes, or tables or libraries of named spectra.")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="MODEL", help="The model file to write.")],
    read_options: ReadOptions,
    labels: Annotated[list[Path] | None, typer.Option(metavar="MAP", help="The labels of each cube, in order.")] = None,
    recipe: Annotated[str | None, typer.Option(metavar="TEXT", help="Steps joined by |. See `edgehsi steps`.")] = None,
    dark: Dark = None,
    white: White = None,
    calibration: CalibrationFile = None,
    saturation: Saturation = None,
    as_json: Json = False,
) -> None:
    """Fit a recipe to labelled pixels or spectra, and save the model."""
    from edgehsi.cli.own_files import describe_model
    from edgehsi.cli.training_data import load_dataset
    from edgehsi.core.atomic import atomic_write
    from edgehsi.model.recipe import parse_recipe
    from edgehsi.model.storage import model_bytes
    from edgehsi.model.training import DEFAULT_RECIPE, fit
    from edgehsi.runtime.station import CalibrationSettings

    recipe = DEFAULT_RECIPE if recipe is None else recipe
    step_count = len(parse_recipe(recipe))
    references = CalibrationSettings(file=calibration, dark=dark, white=white, saturation=saturation)
    dataset = load_dataset(data, labels or [], references, read_options, output)
    with atomic_write(output) as stream, progress_bar() as progress:  # an unwritable place shows before the long part
        task = progress.add_task("Fitting", total=step_count, completed=-1)
        model = fit(dataset, recipe, lambda step: progress.update(task, description=f"Fitting {step.name}", advance=1))
        stream.write(model_bytes(model))
    if as_json:
        print_json({"path": str(output), **describe_model(model)})
        return
    say(f"Trained {model.recipe} on {sum(model.training.pixels):,} pixels of {len(model.classes)} classes: {output}")
    for step in model.steps:
        for key, value in step.facts().items():
            say(f"{key.replace('_', ' ')}: {', '.join(map(str, value)) if isinstance(value, list) else value}")
