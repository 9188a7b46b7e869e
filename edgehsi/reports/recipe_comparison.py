"""The comparison of recipes that `edgehsi train` shows, as a table or as JSON."""

from typing import Any

from edgehsi.api.recipe_search import SearchResult
from edgehsi.reports.terminal import print_table, say, warn


def warn_of_failed_recipes(result: SearchResult) -> None:
    """Say on stderr why any of the user's recipes is missing from the comparison."""
    for trial in result.failed:
        warn(f"{trial.recipe} was not compared: {trial.problem}")


def print_comparison(result: SearchResult) -> None:
    """Print a row for each recipe, marking the one that was kept and those that are over the limits."""
    rows = []
    for trial in result.ranked:
        if trial.recipe == result.kept_recipe:
            mark = "kept"
        elif result.limits.admit(trial):
            mark = ""
        else:
            mark = "over"
        figures = (f"{trial.accuracy:.1%}", f"{trial.kappa:.3f}", f"{trial.milliseconds:.3f}", trial.delay_lines)
        rows.append((mark, trial.recipe, *figures))

    say(f"Validated on {result.validated_pixels:,} pixels in {result.validation}; timed at width {result.samples}.\n")
    print_table(("", "recipe", "accuracy", "kappa", "ms a line", "delay"), rows, left=2)
    say()


def comparison_as_json(result: SearchResult) -> dict[str, Any]:
    """Return the keys that a comparison adds to the report of `edgehsi train --json`."""
    candidates = [
        {
            "recipe": trial.recipe,
            "oa": trial.accuracy,
            "kappa": trial.kappa,
            "latency_ms": trial.milliseconds,
            "delay_lines": trial.delay_lines,
            "within_limits": result.limits.admit(trial),
        }
        for trial in result.ranked
    ]
    return {"validation": result.validation, "samples": result.samples, "candidates": candidates}
