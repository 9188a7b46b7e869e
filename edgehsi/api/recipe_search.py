"""Comparing recipes on one dataset and fitting the best, as `edgehsi train` does with alternatives or `auto`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from edgehsi.core.limits import MAX_SAMPLES, check_limit
from edgehsi.model.dataset import Dataset
from edgehsi.model.model import Model
from edgehsi.search.auto import SearchLimits, choose, explore
from edgehsi.search.trials import Trial, Trials

_DEFAULT_SAMPLES = 1024
_ANY_DELAY_LINES = MAX_SAMPLES


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The model that a search kept, and how every recipe fared."""

    model: Model
    kept_recipe: str
    """As it is written in `ranked`."""
    ranked: list[Trial]
    """The recipes that could be fitted, most accurate first, whether or not they are within the limits."""
    failed: list[Trial]
    """The user's recipes that could not be tried. Those that `auto` proposed are left out."""
    limits: SearchLimits
    validation: str
    """How the pixels were split for validation, in words."""
    validated_pixels: int
    samples: int
    """The width of the lines that were timed."""


def search_recipes(
    data: Dataset,
    recipes: Sequence[str],
    budget_ms: float | None,
    max_delay_lines: int | None,
    samples: int | None,
    on_trial: Callable[[Trial], None],
    on_final_fit: Callable[[], None],
) -> SearchResult:
    """Try the recipes, or those of `auto` if there are none, and fit the best within the limits to all the data.

    Without `max_delay_lines`, the given recipes may have any delay, and `auto` none. Without `samples`, lines are
    timed at the width of the widest image in the data. Raises `InputError` if no recipe is within the limits.
    """
    if not samples:
        samples = max((origin.samples for origin in data.origins if origin.read), default=_DEFAULT_SAMPLES)
    check_limit("--samples", "samples", samples, MAX_SAMPLES)
    if max_delay_lines is None:
        max_delay_lines = _ANY_DELAY_LINES if recipes else 0
    limits = SearchLimits(math.inf if budget_ms is None else budget_ms, max_delay_lines)

    trials = Trials(data, samples, on_trial)
    if recipes:
        trials.run(recipes)
    else:
        explore(trials, limits)
    on_final_fit()
    model, kept_recipe = choose(trials, data, limits)

    done = trials.done.values()
    return SearchResult(
        model=model,
        kept_recipe=kept_recipe,
        ranked=sorted(limits.rank(done), key=lambda trial: -trial.accuracy),
        failed=[trial for trial in done if trial.problem] if recipes else [],
        limits=limits,
        validation=trials.folds.method,
        validated_pixels=len(trials.data.targets),
        samples=samples,
    )
