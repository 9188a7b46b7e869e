"""Which recipes `auto` tries, and which one is kept."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product

from edgehsi.core.errors import InputError
from edgehsi.model.dataset import Dataset
from edgehsi.model.fitting import fit
from edgehsi.model.model import Model
from edgehsi.search.trials import Trial, Trials

_MIN_PIXELS_PER_COMPONENT = 8
_MAX_DELAY_LINES = 8  # that is tried, however much the limits allow
_FINAL_TIMING_S = 0.2


@dataclass(frozen=True)
class SearchLimits:
    """What a recipe may cost when it runs: its time for one line, and the later lines that a result waits for."""

    budget_ms: float = math.inf
    max_delay_lines: int = 0

    def admit(self, trial: Trial) -> bool:
        """Tell whether a trial is within both limits."""
        return trial.milliseconds <= self.budget_ms and trial.delay_lines <= self.max_delay_lines

    def rank(self, trials: Iterable[Trial]) -> list[Trial]:
        """Sort the trials that could be fitted: those within the limits first, then by accuracy, then by speed."""
        tried = (trial for trial in trials if trial.model)
        return sorted(tried, key=lambda trial: (not self.admit(trial), -trial.accuracy, trial.milliseconds))


def _join(*steps: str) -> str:
    """Join parts into a recipe, leaving out the empty ones."""
    return " | ".join(filter(None, steps))


def explore(trials: Trials, limits: SearchLimits) -> None:
    """Try the recipes that `auto` stands for, and leave the results in `trials.done`.

    A recipe is a preprocessing, a reduction and a classifier. They are chosen one at a time, each starting from the
    best so far: a full grid would take a hundred times as long.
    """
    data = trials.data
    max_components = min(int(data.good_bands.sum()), max(len(data.targets) // _MIN_PIXELS_PER_COMPONENT, 2))
    few = min(10, max_components)
    some = min(16, max_components)
    many = min(40, max_components)
    window = min(max(data.bands.count // 40 * 2 + 1, 5), 31)  # odd, and about a twentieth of the bands

    def best_of(options: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
        """Try recipes that are given as their parts, and return the best, or the first if none can be fitted."""
        by_recipe = {_join(*option): option for option in options}
        ranked = limits.rank(trials.run(list(by_recipe)))
        return by_recipe[ranked[0].recipe] if ranked else next(iter(by_recipe.values()))

    smooth = f"savgol({window}, 2)"
    slope = f"savgol({window}, 2, deriv=1)"
    preprocessings = ["", "snv", smooth, f"{smooth} | snv", slope, f"{slope} | snv"]
    reductions = [f"scale | pca({many})", f"mnf({some})"]
    preprocessing, _, svm = best_of(product(preprocessings, reductions, ["svm(C=100)"]))

    reductions += [f"scale | pca({some})", f"mnf({few})", f"pca({some}, whiten=true)", "spa | scale"]
    _, reduction, _ = best_of((preprocessing, each, svm) for each in reductions)

    # These enter the final ranking, but no later choice builds on them.
    classifiers = ["lda", "maxlik(0.3)", "knn(5)", "forest(50)", "mlp(64, alpha=0.1)", "mindist"]
    others: list[tuple[str, ...]] = [(preprocessing, reduction, each) for each in classifiers]
    others += [(each, "lda(auto)") for each in ("", "snv", preprocessing)]
    others += [(preprocessing, f"plsda({many})"), ("sam",), (slope, "sam"), (preprocessing, "scale", svm)]
    best_of(others)

    _, _, svm = best_of((preprocessing, reduction, each) for each in (svm, "svm(C=10)", "svm(C=1000)"))

    if data.has_images and limits.max_delay_lines and limits.rank(trials.done.values()):
        _explore_spatial(trials, limits, _join(preprocessing, reduction), svm)


def _explore_spatial(trials: Trials, limits: SearchLimits, features: str, svm: str) -> None:
    """Try smoothing after the best recipe so far, pooling between `features` and `svm`, and then both together."""
    delay = min(limits.max_delay_lines, _MAX_DELAY_LINES)
    pixelwise = limits.rank(trials.done.values())[0].recipe
    sizes = [size for size in (3, 5, 7, 11, 17) if size // 2 <= delay]
    recipes = [f"{pixelwise} | majority({size})" for size in sizes]
    recipes.append(f"{pixelwise} | mrf(sweeps={delay})")
    recipes += [_join(features, f"context({size})", svm) for size in sizes[:4]]
    recipes.append(_join(features, f"blocks(delay={delay})", svm))
    trials.run(recipes)

    # The two best with pooling spend the delay that they have left on a majority vote.
    pooled = limits.rank(trials.done[recipe] for recipe in recipes if recipe.endswith(svm))
    combined = []
    for trial in pooled[:2]:
        spare_lines = delay - trial.delay_lines
        if spare_lines > 0:
            for reach in (min(spare_lines, 2), spare_lines):
                combined.append(f"{trial.recipe} | majority({2 * reach + 1})")
    trials.run(combined)


def choose(trials: Trials, data: Dataset, limits: SearchLimits) -> tuple[Model, str]:
    """Fit the best recipe within the limits to all of `data`, and return the model and its recipe.

    It is timed again, because more pixels can make it slower, and gives way to the next if it is then too slow. Raises
    InputError if no recipe could be fitted, or none is within the limits.
    """
    ranked = limits.rank(trials.done.values())
    if not ranked:
        first = next(iter(trials.done.values()))
        raise InputError(f"No recipe could be fitted. The first problem: {first.problem}")

    for trial in filter(limits.admit, ranked):
        model = fit(data, trial.recipe)
        retimed = replace(trial, milliseconds=trials.time(model, seconds=_FINAL_TIMING_S))
        trials.done[trial.recipe] = retimed
        if limits.admit(retimed):
            return model, trial.recipe

    fastest = min((trial for trial in trials.done.values() if trial.model), key=lambda trial: trial.milliseconds)
    raise InputError(
        f"No recipe is within the limits. The fastest, {fastest.recipe}, takes {fastest.milliseconds:.3g} ms a line "
        f"and waits for {fastest.delay_lines} lines. Use fewer bands, or give `edgehsi train` a larger --budget-ms "
        "or --max-delay-lines."
    )
