"""The training process. It takes its order on stdin, reports in JSON lines, and ends when its stdin does."""

import json
import logging
import math
import os
import sys
import threading
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.api.labelled_cube import labelled_cube
from edgehsi.console.child import answer, step_back
from edgehsi.console.encoding import packed
from edgehsi.console.workspace import labels_path, references_of
from edgehsi.core.cube import Cube
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.engine.engine import Engine
from edgehsi.formats.opening import open_cube
from edgehsi.model.fitting import default_recipe
from edgehsi.model.gathering import gather
from edgehsi.model.model import Model
from edgehsi.model.recipe import expand_alternatives
from edgehsi.search.auto import Limits, choose, explore
from edgehsi.search.trials import Trial, Trials

_USUAL_AUTO_TRIALS = 30
_LISTED_TRIALS = 5
_SHARE_OF_PERIOD = 0.7  # the rest is for the sinks


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        answer(note=record.getMessage())


def _preview(model: Model, cube: Cube) -> str:
    references = references_of(cube)
    engine = Engine(model, references.samples, references.dark, references.white, saturation=references.saturation)
    results = [*filter(None, map(engine.process, cube)), *engine.flush()]
    return packed(np.stack([result.labels for result in results]).astype("<u2"))


def train(paths: list[Path], recipe: str, rate_hz: float | None, output: Path) -> dict[str, Any]:
    """The first scene is the one to preview."""
    is_auto = recipe.strip().lower() == "auto"
    recipes = expand_alternatives(recipe) if recipe.strip() and not is_auto else []
    answer(progress=0.05, doing="Reading the painted pixels")
    cubes = [open_cube(path) for path in paths]
    first, *others = (labelled_cube(cube, labels_path(path)) for cube, path in zip(cubes, paths, strict=True))
    if not first.labels.labels.any():
        raise InputError("Nothing is painted on this image. Paint at least two classes.")
    data = gather([first, *(scene for scene in others if scene.labels.labels.any())])
    if len(data.classes) < 2:
        raise InputError("Only one class is painted. Paint another, such as the belt.")
    recipes = recipes or [default_recipe(data)]
    tried = list[str]()

    def announce(trial: Trial) -> None:
        tried.append(trial.recipe)
        share = min(len(tried) / (_USUAL_AUTO_TRIALS if is_auto else len(recipes)), 1)
        answer(progress=0.15 + 0.6 * share, doing=f"Tried {trial.recipe}")

    answer(progress=0.15, doing="Validating")
    trials = Trials(data, first.cube.shape[2], announce)
    if is_auto:
        limits = Limits(_SHARE_OF_PERIOD * 1000 / rate_hz if rate_hz else math.inf, max_delay_lines=0)
        explore(trials, limits)
    else:
        limits = Limits(max_delay_lines=sys.maxsize)
        for trial in trials.run(recipes):
            if trial.problem:
                answer(note=f"{trial.recipe} was not compared: {trial.problem}")
    answer(progress=0.8, doing="Fitting to all painted pixels")
    model, kept = choose(trials, data, limits)
    answer(progress=0.9, doing="Classifying the image")
    preview = _preview(model, cubes[0])
    model.save(output)
    ranked = [trials.done[kept], *(trial for trial in limits.rank(trials.done.values()) if trial.recipe != kept)]
    return {
        "validation": trials.folds.method,
        "trials": [
            {"recipe": trial.recipe, "accuracy": trial.accuracy, "cost_ms": trial.milliseconds}
            for trial in ranked[:_LISTED_TRIALS]
        ],
        "classes": [asdict(each) for each in model.classes],
        "preview": preview,
    }


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def main() -> None:
    step_back()
    if sys.platform == "linux":  # the search fits several recipes at once, which must not fill every core
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    order = json.loads(sys.stdin.readline() or sys.exit())
    threading.Thread(target=_end_with_parent, daemon=True).start()
    logging.getLogger("edgehsi").addHandler(_Notes(logging.WARNING))
    try:
        paths = [Path(path) for path in order["scenes"]]
        answer(result=train(paths, order["recipe"], order["rate_hz"], Path(order["output"])))
    except (EdgehsiError, OSError) as error:
        answer(error=str(error))


if __name__ == "__main__":
    main()
