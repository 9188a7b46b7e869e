"""`edgehsi train`: fitting a model, or choosing the best of several recipes."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgehsi.cli.flags import Json
from edgehsi.cli.reading import with_calibration_options, with_read_options
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.terminal import line_progress, print_json, progress_bar, say

if TYPE_CHECKING:
    from edgehsi.api.recipe_search import SearchResult
    from edgehsi.engine.reference_choice import CalibrationSettings
    from edgehsi.model.dataset import Dataset
    from edgehsi.model.model import Model
    from edgehsi.search.request import RecipeRequest
    from edgehsi.search.trials import Trial

_MAX_FILES_SHOWN = 30
_MAX_CLASSES_SHOWN = 20


def _limit(metavar: str, text: str, minimum: float) -> Any:
    """Make an option for the panel "Comparing recipes" of the help."""
    return typer.Option(metavar=metavar, help=text, min=minimum, rich_help_panel="Comparing recipes")


@with_read_options
@with_calibration_options
def train(
    data: Annotated[list[Path], typer.Argument(help="Cubes, or tables or libraries of named spectra.")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="MODEL", help="The model file to write.")],
    read_options: ReadOptions,
    references: "CalibrationSettings",
    labels: Annotated[
        list[Path] | None,
        typer.Option(metavar="MAP", help="The labels of each cube in order, one file for all, or a cube's masks."),
    ] = None,
    recipe: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT", help="Steps joined by |, with {alternatives, to compare}, or auto. See `edgehsi steps`."
        ),
    ] = None,
    background: Annotated[
        list[str] | None,
        typer.Option(metavar="CLASS", help="The class that objects lie on, unless it is named belt. May be repeated."),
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
    from edgehsi.model.storage import model_bytes
    from edgehsi.reports import recipe_comparison
    from edgehsi.reports.model_info import describe_model
    from edgehsi.search.request import RecipeRequest

    request = RecipeRequest.of(recipe)  # a mistyped recipe shows before any file is read
    # With None, pixels are drawn from all over the cubes.
    label_paths = labels or ([] if request.needs_labels else None)

    with ExitStack() as stack:
        with line_progress("Reading") as on_progress:
            dataset = stack.enter_context(
                open_dataset(data, label_paths, references, read_options, output, on_progress)
            )
        if background:
            dataset = dataset.with_background(background)
        stream = stack.enter_context(atomic_write(output))
        model, result = _train_with_progress(dataset, request, budget_ms, max_delay_lines, samples)
        stream.write(model_bytes(model))

    report = describe_model(model)
    if result:
        recipe_comparison.warn_of_failed_recipes(result)
    if as_json:
        comparison = recipe_comparison.comparison_as_json(result) if result else {}
        print_json({"path": str(output), **report, **comparison, "files": _found_in_files(dataset)})
        return
    if result and (len(result.ranked) > 1 or budget_ms is not None):
        recipe_comparison.print_comparison(result)
    _print_model(model, dataset, report["row_ranges"], output)
    if result:
        recipe_comparison.print_validation(result)


def _train_with_progress(
    dataset: "Dataset",
    request: "RecipeRequest",
    budget_ms: float | None,
    max_delay_lines: int | None,
    samples: int | None,
) -> "tuple[Model, SearchResult | None]":
    """Call `train_model` under a progress bar."""
    from edgehsi.api.recipe_search import train_model

    with progress_bar() as progress:
        task = progress.add_task("Validating", total=len(request.recipes) + 1 if request.recipes else None)

        def on_trial(trial: "Trial") -> None:
            progress.update(task, advance=1, description=f"Tried {trial.recipe:.60}")

        def on_fitting(what: str) -> None:
            progress.update(task, description=f"Fitting {what}")

        return train_model(dataset, request, budget_ms, max_delay_lines, samples, on_trial, on_fitting)


def _found_in_files(dataset: "Dataset") -> list[dict[str, Any]]:
    """List each file with the number of its labelled pixels or spectra in each class."""
    files = []
    for origin in dataset.origins:
        assert origin.found is not None
        counts = {dataset.classes[at].name: int(origin.found[at]) for at in origin.found.nonzero()[0]}
        files.append({"path": origin.name, "classes": counts})
    return files


def _print_model(model: "Model", dataset: "Dataset", row_ranges: list[list[int]], path: Path) -> None:
    """Print what the model was trained on, and what its steps have to say of what they learned."""
    from edgehsi.formats.text import listing

    examples = "pixels" if dataset.has_images else "spectra"
    taught = f"{len(model.classes)} classes" if len(model.classes) > 1 else "1 class"
    if model.classifier.fixed_classes:
        taught = "the good product"
    say(f"Trained {model.recipe} on {sum(model.training.pixels):,} {examples} of {taught}: {path}")
    files = _found_in_files(dataset) if model.classifier.needs_labels else []
    for file in files[:_MAX_FILES_SHOWN]:
        counts = (f"{name} {count:,}" for name, count in file["classes"].items())
        say(f"  {file['path']}: {listing(counts, most=_MAX_CLASSES_SHOWN)}")
    if len(files) > _MAX_FILES_SHOWN:
        say(f"  and {len(files) - _MAX_FILES_SHOWN} more files, which --json lists")

    if backgrounds := [each.name for each in model.classes if each.is_background]:
        say(f"background: {listing(backgrounds)}")
    if model.dark_class:
        say(f"told by its brightness: {model.dark_class.name}")
    for step in model.steps:
        for key, value in step.facts().items():
            text = ", ".join(map(str, value)) if isinstance(value, list) else value
            say(f"{key.replace('_', ' ')}: {text}")
    if any(step.name == "spa" for step in model.steps):
        ranges = ", ".join(f"{first}+{count}" for first, count in row_ranges)
        say(f"rows for a camera's multi-ROI setting, as first row from 0 + height: {ranges}")
