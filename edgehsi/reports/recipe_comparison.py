"""The comparison of recipes that `edgehsi train` shows."""

import math
from collections.abc import Sequence
from typing import Any

from edgehsi.core.limits import MAX_SAMPLES, check_limit
from edgehsi.model.dataset import Dataset
from edgehsi.model.model import Model
from edgehsi.reports.terminal import print_table, progress_bar, say
from edgehsi.search.auto import Limits, choose, explore
from edgehsi.search.trials import Trials

_USUAL_SAMPLES = 1024


def search(
    data: Dataset,
    recipes: Sequence[str],
    budget_ms: float | None,
    max_delay_lines: int | None,
    samples: int | None,
    show: bool,
) -> tuple[Model, dict[str, Any]]:
    """Among the recipes, or by `auto` if there are none. Returns the model and the table, ready for JSON."""
    samples = samples or max((origin.samples for origin in data.origins if origin.read), default=_USUAL_SAMPLES)
    check_limit("--samples", "samples", samples, MAX_SAMPLES)
    delay = (MAX_SAMPLES if recipes else 0) if max_delay_lines is None else max_delay_lines
    limits = Limits(math.inf if budget_ms is None else budget_ms, delay)
    with progress_bar() as progress:
        task = progress.add_task("Comparing recipes", total=len(recipes) or None)
        trials = Trials(
            data, samples, lambda trial: progress.update(task, advance=1, description=f"Tried {trial.recipe:.60}")
        )
        if recipes:
            trials.run(recipes)
        else:
            explore(trials, limits)
        progress.update(task, description="Fitting the best")
        model, kept = choose(trials, data, limits)
    ranked = sorted(limits.rank(trials.done.values()), key=lambda trial: -trial.accuracy)
    for trial in trials.done.values():
        if trial.problem and recipes:
            say(f"warning: {trial.recipe} was not compared: {trial.problem}", stderr=True, style="yellow")
    if show:
        say(f"Validated on {len(trials.data.targets):,} pixels in {trials.folds.method}; timed at width {samples}.\n")
        rows = (
            (
                "kept" if trial.recipe == kept else "" if limits.admit(trial) else "over",
                *(
                    trial.recipe,
                    f"{trial.accuracy:.1%}",
                    f"{trial.kappa:.3f}",
                    f"{trial.milliseconds:.3f}",
                    trial.delay_lines,
                ),
            )
            for trial in ranked
        )
        print_table(("", "recipe", "accuracy", "kappa", "ms a line", "delay"), rows, left=2)
        say()
    candidates = [
        {
            "recipe": trial.recipe,
            "oa": trial.accuracy,
            "kappa": trial.kappa,
            "latency_ms": trial.milliseconds,
            "delay_lines": trial.delay_lines,
            "within_limits": limits.admit(trial),
        }
        for trial in ranked
    ]
    return model, {"validation": trials.folds.method, "samples": samples, "candidates": candidates}
