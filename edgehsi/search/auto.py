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


@dataclass(frozen=True)
class Limits:
    budget_ms: float = math.inf
    max_delay_lines: int = 0

    def admit(self, trial: Trial) -> bool:
        return trial.milliseconds <= self.budget_ms and trial.delay_lines <= self.max_delay_lines

    def rank(self, trials: Iterable[Trial]) -> list[Trial]:
        """Those within the limits first, then by accuracy. Speed only settles ties."""
        tried = (trial for trial in trials if trial.model)
        return sorted(tried, key=lambda trial: (not self.admit(trial), -trial.accuracy, trial.milliseconds))


def _join(*steps: str) -> str:
    return " | ".join(filter(None, steps))


def explore(trials: Trials, limits: Limits) -> None:
    """One choice at a time, each starting from the best so far: a full grid would take a hundred times as long."""
    data = trials.data
    most = min(int(data.good_bands.sum()), max(len(data.targets) // 8, 2))
    few, some, many = (min(count, most) for count in (10, 16, 40))
    window = min(max(data.bands.count // 40 * 2 + 1, 5), 31)

    def best_of(options: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
        by_recipe = {_join(*option): option for option in options}
        ranked = limits.rank(trials.run(list(by_recipe)))
        return by_recipe[ranked[0].recipe] if ranked else next(iter(by_recipe.values()))

    smooth = f"savgol({window}, 2)"
    slope = f"savgol({window}, 2, deriv=1)"
    fronts = ["", "snv", smooth, f"{smooth} | snv", slope, f"{slope} | snv"]
    compact = [f"scale | pca({many})", f"mnf({some})"]
    front, _, machine = best_of(product(fronts, compact, ["svm(C=100)"]))
    compact += [f"scale | pca({some})", f"mnf({few})", f"pca({some}, whiten=true)", "spa | scale"]
    _, reduction, _ = best_of(product([front], compact, [machine]))
    others = ["lda", "maxlik(0.3)", "knn(5)", "forest(50)", "mlp(64, alpha=0.1)", "mindist"]
    cheap = [*product(["", "snv", front], ["lda(auto)"]), (front, f"plsda({many})"), ("sam",), (slope, "sam")]
    best_of([*product([front], [reduction], others), *cheap, (front, "scale", machine)])
    *_, machine = best_of(product([front], [reduction], [machine, "svm(C=10)", "svm(C=1000)"]))
    if data.has_images and limits.max_delay_lines and limits.rank(trials.done.values()):
        _explore_spatial(trials, limits, _join(front, reduction), machine)


def _explore_spatial(trials: Trials, limits: Limits, features: str, machine: str) -> None:
    delay = min(limits.max_delay_lines, 8)
    pixelwise = limits.rank(trials.done.values())[0].recipe
    sizes = [size for size in (3, 5, 7, 11, 17) if size // 2 <= delay]
    recipes = [f"{pixelwise} | majority({size})" for size in sizes] + [f"{pixelwise} | mrf(sweeps={delay})"]
    recipes += [_join(features, f"context({size})", machine) for size in sizes[:4]]
    recipes.append(_join(features, f"blocks(delay={delay})", machine))
    trials.run(recipes)
    pooled = limits.rank(trials.done[recipe] for recipe in recipes if recipe.endswith(machine))[:2]
    rests = ((trial.recipe, delay - trial.delay_lines) for trial in pooled if trial.delay_lines < delay)
    trials.run([f"{recipe} | majority({2 * reach + 1})" for recipe, rest in rests for reach in (min(rest, 2), rest)])


def choose(trials: Trials, data: Dataset, limits: Limits) -> tuple[Model, str]:
    """The best within the limits, fitted to all the data and timed again, because more pixels can make it slower."""
    ranked = limits.rank(trials.done.values())
    if not ranked:
        raise InputError(f"No recipe could be fitted. The first problem: {next(iter(trials.done.values())).problem}")
    for trial in filter(limits.admit, ranked):
        model = fit(data, trial.recipe)
        trials.done[trial.recipe] = trial = replace(trial, milliseconds=trials.time(model, seconds=0.2))
        if limits.admit(trial):
            return model, trial.recipe
    fastest = min((trial for trial in trials.done.values() if trial.model), key=lambda trial: trial.milliseconds)
    raise InputError(
        f"No recipe is within the limits. The fastest, {fastest.recipe}, takes {fastest.milliseconds:.3g} ms a line "
        f"and waits for {fastest.delay_lines} lines. Use fewer bands, or give `edgehsi train` a larger --budget-ms "
        "or --max-delay-lines."
    )
