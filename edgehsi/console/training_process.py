"""The training process. It reads one request on stdin, reports in JSON lines, and ends when its stdin does.

The request has `scenes`, `recipe`, `rate_hz` and `output`. A report has `progress` (0 to 1) and `doing`, or a
`note`. The last has `result` or `error`.
"""

import logging
import os
import re
import sys
import threading
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from edgehsi.api.labelled_cube import labelled_cube
from edgehsi.api.recipe_search import train_model
from edgehsi.console.child import answer, become_background_process, read_first_message, take_over_stdin
from edgehsi.console.encoding import packed
from edgehsi.console.workspace import labels_path, references_of
from edgehsi.core.cube import Cube
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.engine.engine import Engine
from edgehsi.formats.opening import open_cube
from edgehsi.model.dataset import Dataset
from edgehsi.model.gathering import gather_dataset
from edgehsi.model.model import Model
from edgehsi.model.recipe import expand_alternatives
from edgehsi.search.request import RecipeRequest
from edgehsi.search.trials import Trial

_USUAL_AUTO_TRIALS = 30
_USUAL_DEFAULT_TRIALS = 6
_LISTED_TRIALS = 5
# The steps import these when they first need them.
_HEAVY_MODULES = ("scipy.cluster.vq", "scipy.linalg", "scipy.ndimage", "scipy.sparse.csgraph", "sklearn.svm")
_SHARE_OF_PERIOD = 0.7  # the rest is for the sinks


class _NoteHandler(logging.Handler):
    """Sends each log record to the parent as a note for the page."""

    def emit(self, record: logging.LogRecord) -> None:
        answer(note=record.getMessage())


def _preview(model: Model, cube: Cube) -> str:
    """Classify a scene as the station would, and return its labels packed as uint16."""
    references = references_of(cube)
    engine = Engine(model, references.samples, references.dark, references.white, saturation=references.saturation)
    results = []
    for line in cube:
        if result := engine.process(line):  # a spatial step holds the first lines back
            results.append(result)
    results += engine.flush()
    return packed(np.stack([result.labels for result in results]).astype("<u2"))


def _read_painted_pixels(cubes: list[Cube], paths: list[Path]) -> Dataset:
    """Gather the painted pixels of the scenes. The first scene must have some, and all together two classes."""
    first, *others = [labelled_cube(cube, labels_path(path)) for cube, path in zip(cubes, paths, strict=True)]
    if not first.labels.labels.any():
        raise InputError("Nothing is painted on this image. Paint at least two classes.")
    painted_others = [scene for scene in others if scene.labels.labels.any()]
    data = gather_dataset([first, *painted_others])
    if len(data.classes) < 2:
        raise InputError("Only one class is painted. Paint another, such as the belt.")
    return data


def _report_trials(expected: int) -> Callable[[Trial], None]:
    """Make the callback that moves the progress from 0.15 to 0.75 over the `expected` number of trials."""
    tried = 0

    def report(trial: Trial) -> None:
        nonlocal tried
        tried += 1
        share = min(tried / expected, 1)
        answer(progress=0.15 + 0.6 * share, doing=f"Tried {trial.recipe}")

    return report


def train(paths: list[Path], recipe: str, rate_hz: float | None, output: Path) -> dict[str, Any]:
    """Train on the painted scenes, save the model, and return the best trials and a preview of the first scene.

    `recipe` may have alternatives, be empty for the default, or be "auto". Only `auto` heeds `rate_hz`: it keeps
    to recipes that are fast enough for it, and uses no spatial step.
    """
    if "{" in recipe and "auto" not in re.split(r"\s*\|\s*", recipe.strip().lower()):
        request = RecipeRequest(tuple(expand_alternatives(recipe)))  # a mistyped one is noted, and the others go on
    else:
        request = RecipeRequest.of(recipe if recipe.strip() else None)
    answer(progress=0.05, doing="Reading the painted pixels")
    cubes = [open_cube(path) for path in paths]
    data = _read_painted_pixels(cubes, paths)

    answer(progress=0.15, doing="Validating")
    model, result = train_model(
        data,
        request,
        budget_ms=_SHARE_OF_PERIOD * 1000 / rate_hz if rate_hz and request.is_auto else None,
        samples=cubes[0].shape[2],
        on_trial=_report_trials(
            _USUAL_AUTO_TRIALS if request.is_auto else len(request.recipes) or _USUAL_DEFAULT_TRIALS
        ),
        on_fitting=lambda what: answer(progress=0.8, doing="Fitting to all painted pixels"),
    )
    if result is None:
        raise InputError("There is too little to validate a model on. Paint each class in several places.")
    for trial in result.failed:
        answer(note=f"{trial.recipe} was not compared: {trial.problem}")

    answer(progress=0.9, doing="Classifying the image")
    preview = _preview(model, cubes[0])
    model.save(output)

    ranked = [result.kept, *(trial for trial in result.ranked if trial is not result.kept)]
    return {
        "validation": result.ranking_method,
        "trials": [
            {"recipe": trial.recipe, "accuracy": trial.accuracy, "cost_ms": trial.milliseconds}
            for trial in ranked[:_LISTED_TRIALS]
        ],
        "classes": [each.describe() for each in model.classes],
        "preview": preview,
    }


def _end_with_parent(pipe: TextIO) -> None:
    """Wait for the pipe to close, as it does when the parent ends, and then end this process at once."""
    os.read(pipe.fileno(), 1)
    os._exit(1)


def main() -> None:
    """Carry out the one request on stdin, at low priority."""
    become_background_process()
    if sys.platform == "linux":  # the search fits several recipes at once, which must not fill every core
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    pipe = take_over_stdin()
    request = read_first_message(pipe)
    for module in _HEAVY_MODULES:  # before any thread, since importing beside one can hang on Windows
        import_module(module)
    threading.Thread(target=_end_with_parent, args=(pipe,), daemon=True).start()
    logging.getLogger("edgehsi").addHandler(_NoteHandler(logging.WARNING))
    try:
        paths = [Path(path) for path in request["scenes"]]
        answer(result=train(paths, request["recipe"], request["rate_hz"], Path(request["output"])))
    except (EdgehsiError, OSError) as error:
        answer(error=str(error))


if __name__ == "__main__":
    main()
