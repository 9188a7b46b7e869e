"""The validation and the comparison of recipes that `edgehsi train` shows, as text or as JSON."""

from typing import Any

from edgehsi.api.recipe_search import SearchResult
from edgehsi.reports.terminal import print_table, say, warn
from edgehsi.search.doubts import Doubt

_MAX_SHOWN = 5


def warn_of_failed_recipes(result: SearchResult) -> None:
    """Say on stderr why any of the user's recipes is missing from the comparison."""
    for trial in result.failed:
        warn(f"{trial.recipe} was not compared: {trial.problem}")


def print_comparison(result: SearchResult) -> None:
    """Print a row for each recipe, marking the one that was kept and those that are over the limits."""
    rows = []
    for trial in result.ranked:
        if trial is result.kept:
            mark = "kept"
        elif result.limits.admit(trial):
            mark = ""
        else:
            mark = "over"
        figures = (f"{trial.accuracy:.1%}", f"{trial.kappa:.3f}", f"{trial.milliseconds:.3f}", trial.delay_lines)
        rows.append((mark, trial.recipe, *figures, *([] if trial.caught is None else [f"{trial.caught.mean():.0%}"])))

    more = [] if result.kept.caught is None else ["unknowns caught"]
    print_table(("", "recipe", "accuracy", "kappa", "ms a line", "delay", *more), rows, left=2)
    say(f"Lines were timed at width {result.samples}.")
    if result.ranking_method != result.method:
        say(f"The regions are too few and varied to rank recipes, so these figures are from {result.ranking_method}.")
    best = next(filter(result.limits.admit, result.ranked))
    if best.merit > result.kept.merit:
        say("The lead of the best is within the noise of the validation, so a simpler recipe is kept.")
    say()


def print_validation(result: SearchResult) -> None:
    """Say how well the kept recipe validated, which class did worst, and which classes are mistaken for each other."""
    validation = result.validation
    low, high = validation.interval
    worst, share = validation.worst_class
    examples = "pixels" if validation.data.has_images else "spectra"
    say(f"Validated on {len(validation.predicted):,} {examples} in {result.method}.")
    say(f"accuracy: {validation.matrix.oa:.1%}, likely {low:.0%} to {high:.0%} on more of such material")
    say(f"worst class: {worst.name}, {share:.1%}")
    for pair in result.confusions[:_MAX_SHOWN]:
        say(
            f"{pair.one.name!r} and {pair.other.name!r} cannot be told apart well: {pair.share:.0%} are mistaken for "
            "each other, where guessing gives 50%. Label more of them, or make them one class."
        )
    if len(result.confusions) > _MAX_SHOWN:
        say(f"So are {len(result.confusions) - _MAX_SHOWN} more pairs, which --json lists.")
    slight = [doubt for doubt in result.doubts if not doubt.is_strong]  # the others are warnings
    for doubt in slight[:_MAX_SHOWN]:
        say(f"worth a look: {doubt}")
    if len(slight) > _MAX_SHOWN:
        say(f"So are {len(slight) - _MAX_SHOWN} more, which --json lists.")


def comparison_as_json(result: SearchResult) -> dict[str, Any]:
    """Return the keys that a validation adds to the report of `edgehsi train --json`."""
    candidates = [
        {
            "recipe": trial.recipe,
            "oa": trial.accuracy,
            "kappa": trial.kappa,
            "latency_ms": trial.milliseconds,
            "delay_lines": trial.delay_lines,
            "within_limits": result.limits.admit(trial),
            **({} if trial.caught is None else {"unknowns_caught": float(trial.caught.mean())}),
        }
        for trial in result.ranked
    ]
    validation = result.validation
    return {
        "validation": result.method,
        "ranking": result.ranking_method,
        "samples": result.samples,
        "candidates": candidates,
        "validated": {
            "oa": validation.matrix.oa,
            "interval": list(validation.interval),
            "per_class": {each.name: share for each, share in validation.per_class.items()},
            "worst_class": validation.worst_class[0].name,
        },
        "doubts": [_doubt_as_json(doubt) for doubt in result.doubts],
        "confused": [{"classes": [pair.one.name, pair.other.name], "share": pair.share} for pair in result.confusions],
    }


def _doubt_as_json(doubt: Doubt) -> dict[str, Any]:
    return {
        "path": doubt.file,
        "class": doubt.labelled.name,
        "looks_like": doubt.looks_like.name,
        "lines": doubt.lines,
        "samples": doubt.samples,
        "object": doubt.name,
        "strong": doubt.is_strong,
    }
