"""From a dataset and a recipe text to the model that is kept, for the command line, Python and the console alike."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_SAMPLES, check_limit
from edgehsi.model.dataset import Dataset
from edgehsi.model.model import Model
from edgehsi.model.recipe import parse_recipe
from edgehsi.search.auto import default_candidates, explore, is_library, unvalidated_default
from edgehsi.search.choice import SearchLimits, choose
from edgehsi.search.doubts import Confusion, Doubt, confused_classes
from edgehsi.search.final_fit import final_fit
from edgehsi.search.folds import TooFewLabelsError
from edgehsi.search.request import RecipeRequest
from edgehsi.search.trials import Trial, Trials
from edgehsi.search.validation import Validation

log = logging.getLogger(__name__)

_DEFAULT_SAMPLES = 1024
_ANY_DELAY_LINES = MAX_SAMPLES
_MAX_DOUBTS_LOGGED = 10


@dataclass(frozen=True, eq=False)
class SearchResult:
    """How the recipe that was kept fared in validation, and any others beside it."""

    kept: Trial
    ranked: list[Trial]
    """The recipes that could be fitted, best first, whether or not they are within the limits."""
    failed: list[Trial]
    """The user's recipes that could not be tried. Those that edgehsi proposed are left out."""
    limits: SearchLimits
    method: str
    """How the pixels were split for validation, in words."""
    ranking_method: str
    """The same for the figures in `kept` and `ranked`, which may be those of blocks."""
    samples: int
    """The width of the lines that were timed."""
    validation: Validation
    """That of the kept recipe."""
    doubts: list[Doubt]
    confusions: list[Confusion]


def train_model(
    data: Dataset,
    request: RecipeRequest,
    budget_ms: float | None = None,
    max_delay_lines: int | None = None,
    samples: int | None = None,
    on_trial: Callable[[Trial], None] = lambda trial: None,
    on_fitting: Callable[[str], None] = lambda what: None,
) -> tuple[Model, SearchResult | None]:
    """Validate the recipes that are asked for, fit the best within the limits to all the data, and warn of any doubts.

    A limit turns the default into `auto`. Without `max_delay_lines`, the given recipes may have any delay, and `auto`
    adds none. Without `samples`, lines are timed at the width of the widest image in the data. The result is None if
    nothing had to be compared and nothing could be validated. Raises InputError if no recipe is within the limits.
    """
    if not request.recipes and not request.is_auto and (budget_ms is not None or max_delay_lines is not None):
        request = RecipeRequest(is_auto=True)
    if not samples:
        samples = max((origin.samples for origin in data.origins if origin.read), default=_DEFAULT_SAMPLES)
    check_limit("--samples", "samples", samples, MAX_SAMPLES)
    if max_delay_lines is None:
        max_delay_lines = _ANY_DELAY_LINES if request.recipes else request.fixed_delay_lines
    limits = SearchLimits(math.inf if budget_ms is None else budget_ms, max_delay_lines)

    must_compare = request.is_auto or len(request.recipes) > 1 or budget_ms is not None
    if not must_compare:
        _check_delay(request, max_delay_lines)
    trials = Trials(data, samples, on_trial) if must_compare else _trials_if_possible(data, request, samples, on_trial)
    if trials is None:
        return _fit_unvalidated(data, request, on_fitting), None
    ranking = _compare(trials, request, limits)
    if not must_compare and not limits.rank(ranking.done.values()):
        return _fit_unvalidated(data, request, on_fitting), None

    doubts = ranking.find_doubts(data) if ranking is trials else []
    on_fitting("all the pixels")
    model, kept_recipe = choose(ranking, data, limits)
    validation = trials.run([kept_recipe])[0].validation or ranking.done[kept_recipe].validation
    assert validation
    if ranking is not trials:
        doubts = trials.find_doubts(data)
    _warn_of([doubt for doubt in doubts if doubt.is_strong])
    return model, SearchResult(
        kept=ranking.done[kept_recipe],
        ranked=sorted(limits.rank(ranking.done.values()), key=lambda trial: -trial.merit),
        failed=[trial for trial in ranking.done.values() if trial.problem] if request.recipes else [],
        limits=limits,
        method=trials.folds.method,
        ranking_method=ranking.folds.method,
        samples=samples,
        validation=validation,
        doubts=doubts,
        confusions=confused_classes(validation),
    )


def _trials_if_possible(
    data: Dataset, request: RecipeRequest, samples: int, on_trial: Callable[[Trial], None]
) -> Trials | None:
    """Set up a validation, or return None if the labels or the recipe allow none."""
    if not request.needs_labels or is_library(data):
        return None
    try:
        return Trials(data, samples, on_trial)
    except TooFewLabelsError:
        return None


def _fit_unvalidated(data: Dataset, request: RecipeRequest, on_fitting: Callable[[str], None]) -> Model:
    recipe = request.recipes[0] if request.recipes else unvalidated_default(data)
    return final_fit(data, recipe, lambda step: on_fitting(step.name))


def _compare(trials: Trials, request: RecipeRequest, limits: SearchLimits) -> Trials:
    """Try what is asked for, and return the trials that hold the results."""
    ranking = trials if len(request.recipes) == 1 else trials.for_ranking()
    if request.is_auto:
        explore(ranking, limits, request)
    else:
        ranking.run(request.recipes or default_candidates(ranking.data))
    return ranking


def _check_delay(request: RecipeRequest, max_delay_lines: int) -> None:
    delay = sum(step.delay_lines for recipe in request.recipes for step in parse_recipe(recipe))
    if delay > max_delay_lines:
        raise InputError(f"The recipe waits for {delay} lines, but --max-delay-lines is {max_delay_lines}.")


def _warn_of(doubts: list[Doubt]) -> None:
    for doubt in doubts[:_MAX_DOUBTS_LOGGED]:
        log.warning("%s Check its label.", doubt)
    if len(doubts) > _MAX_DOUBTS_LOGGED:
        log.warning(
            "%d more look like another class. `edgehsi train --json` lists all.", len(doubts) - _MAX_DOUBTS_LOGGED
        )
