"""`edgehsi train`"""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgehsi.cli.flags import Json
from edgehsi.cli.reading import with_calibration_options, with_read_options
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.terminal import print_json, progress_bar, say

if TYPE_CHECKING:
    from edgehsi.engine.reference_choice import CalibrationSettings
    from edgehsi.model.dataset import Dataset
    from edgehsi.model.model import Model


def _limit(metavar: str, text: str, least: float) -> Any:
    return typer.Option(metavar=metavar, help=text, min=least, rich_help_panel="Comparing recipes")


@with_read_options
@with_calibration_options
def train(
    data: Annotated[list[Path], typer.Argument(help="Cubes, or tables or libraries of named spectra.")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="MODEL", help="The model file to write.")],
    read_options: ReadOptions,
    references: "CalibrationSettings",
    labels: Annotated[list[Path] | None, typer.Option(metavar="MAP", help="The labels of each cube, in order.")] = None,
    recipe: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT", help="Steps joined by |, with {alternatives, to compare}, or auto. See `edgehsi steps`."
        ),
    ] = None,
    budget_ms: Annotated[
        float | None, _limit("X", "Keep only a recipe that takes at most this long a line.", 0)
    ] = None,
    max_delay_lines: Annotated[
        int | None, _limit("N", "Let auto use spatial steps that look this far ahead.", 0)
    ] = None,
    samples: Annotated[int | None, _limit("N", "The width to time. By default the cube's, or 1024.", 1)] = None,
    as_json: Json = False,
) -> None:
    """Fit a recipe to labelled pixels or spectra, and save the model."""
    from edgehsi.api.training_data import open_dataset
    from edgehsi.core.atomic import atomic_write
    from edgehsi.model.recipe import expand_alternatives, needs_labels
    from edgehsi.model.storage import model_bytes
    from edgehsi.reports.model_info import describe_model

    is_auto = recipe is not None and recipe.strip().lower() == "auto"
    recipes = [] if is_auto or recipe is None else expand_alternatives(recipe)
    supervised = [needs_labels(each) for each in recipes]  # a mistyped recipe shows before any file is read
    label_paths = labels or ([] if all(supervised) else None)
    comparison: dict[str, Any] = {}
    with ExitStack() as stack:
        with progress_bar() as progress:
            task = progress.add_task("Reading", total=None)

            def show_progress(lines: int, total: int) -> None:
                progress.update(task, advance=lines, total=total)

            dataset = stack.enter_context(
                open_dataset(data, label_paths, references, read_options, output, show_progress)
            )
        stream = stack.enter_context(atomic_write(output))
        if is_auto or len(recipes) > 1 or budget_ms is not None or (max_delay_lines is not None and not recipes):
            from edgehsi.reports.recipe_comparison import search

            model, comparison = search(dataset, recipes, budget_ms, max_delay_lines, samples, show=not as_json)
        else:
            model = _fit_one(dataset, recipes[0] if recipes else None, max_delay_lines)
        stream.write(model_bytes(model))
    report = describe_model(model)
    if as_json:
        print_json({"path": str(output), **report, **comparison})
        return
    examples = f"{sum(model.training.pixels):,} {'pixels' if dataset.has_images else 'spectra'}"
    say(
        f"Trained {model.recipe} on {examples} of {len(model.classes)} class{'es' * (len(model.classes) > 1)}: {output}"
    )
    for step in model.steps:
        for key, value in step.facts().items():
            say(f"{key.replace('_', ' ')}: {', '.join(map(str, value)) if isinstance(value, list) else value}")
    if any(step.name == "spa" for step in model.steps):
        ranges = ", ".join(f"{first}+{count}" for first, count in report["row_ranges"])
        say(f"rows for a camera's multi-ROI setting, as first row from 0 + height: {ranges}")


def _fit_one(dataset: "Dataset", recipe: str | None, max_delay_lines: int | None) -> "Model":
    from edgehsi.core.errors import InputError
    from edgehsi.model.fitting import default_recipe, fit
    from edgehsi.model.recipe import parse_recipe

    recipe = recipe or default_recipe(dataset)
    steps = parse_recipe(recipe)
    if (delay := sum(step.delay_lines for step in steps)) > (math.inf if max_delay_lines is None else max_delay_lines):
        raise InputError(f"The recipe waits for {delay} lines, but --max-delay-lines is {max_delay_lines}.")
    with progress_bar() as progress:
        task = progress.add_task("Fitting", total=len(steps), completed=-1)
        return fit(dataset, recipe, lambda step: progress.update(task, description=f"Fitting {step.name}", advance=1))
