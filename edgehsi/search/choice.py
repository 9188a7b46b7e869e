"""Which of the recipes that were tried is kept."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from edgehsi.core.errors import InputError
from edgehsi.model.dataset import Dataset
from edgehsi.model.model import Model
from edgehsi.search.final_fit import DisagreementError, final_fit
from edgehsi.search.simplicity import complexity, size
from edgehsi.search.trials import Trial, Trials

_FINAL_TIMING_S = 0.2
_MAX_SACRIFICE = 0.02  # of accuracy for a simpler recipe, however noisy the validation
_MAX_SACRIFICE_WITH_REJECTION = 0.05  # whose estimate rests on a few classes


@dataclass(frozen=True)
class SearchLimits:
    """What a recipe may cost when it runs: its time for one line, and the later lines that a result waits for."""

    budget_ms: float = math.inf
    max_delay_lines: int = 0

    def admit(self, trial: Trial) -> bool:
        """Tell whether a trial is within both limits."""
        return trial.milliseconds <= self.budget_ms and trial.delay_lines <= self.max_delay_lines

    def rank(self, trials: Iterable[Trial]) -> list[Trial]:
        """Sort the trials that could be fitted, from the one to keep.

        Those within the limits come first. The best and those within noise of it go by simplicity, and the others by
        their merit. Time plays no part beyond the budget, so that the same data always give the same model.
        """
        fitted = (trial for trial in trials if trial.model)
        ranked = sorted(fitted, key=lambda trial: (not self.admit(trial), -trial.merit))
        equals = [trial for trial in ranked if self.admit(trial) and _is_within_noise(trial, ranked[0])]
        equals.sort(key=lambda trial: (complexity(trial.model), -trial.merit, size(trial.model)) if trial.model else ())
        return [*equals, *(trial for trial in ranked if trial not in equals)]


def _is_within_noise(trial: Trial, best: Trial) -> bool:
    """Tell whether a trial is at most one standard error behind the best."""
    most = _MAX_SACRIFICE if trial.caught is None else _MAX_SACRIFICE_WITH_REJECTION
    return best.merit - trial.merit <= min(trial.noise_against(best), most) + 1e-9


def choose(trials: Trials, data: Dataset, limits: SearchLimits) -> tuple[Model, str]:
    """Fit the first recipe of the ranking to all of `data`, and return the model and its recipe.

    It is timed again, because more pixels can make it slower. It gives way to the next if it is then too slow, or if
    the engine cannot run it rightly. Raises InputError if no recipe could be fitted, or none is within the limits.
    """
    for trial in filter(limits.admit, limits.rank(trials.done.values())):
        try:
            model = final_fit(data, trial.recipe)
        except DisagreementError as error:
            trials.done[trial.recipe] = Trial(trial.recipe, problem=str(error))
            continue
        retimed = replace(trial, milliseconds=trials.time(model, seconds=_FINAL_TIMING_S))
        trials.done[trial.recipe] = retimed
        if limits.admit(retimed):
            return model, trial.recipe

    fitted = [trial for trial in trials.done.values() if trial.model]
    if not fitted:
        first = next(iter(trials.done.values()))
        raise InputError(f"No recipe could be fitted. The first problem: {first.problem}")
    fastest = min(fitted, key=lambda trial: trial.milliseconds)
    raise InputError(
        f"No recipe is within the limits. The fastest, {fastest.recipe}, takes {fastest.milliseconds:.3g} ms a line "
        f"and waits for {fastest.delay_lines} lines. Use fewer bands, or give `edgehsi train` a larger --budget-ms "
        "or --max-delay-lines."
    )
