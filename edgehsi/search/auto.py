"""Which recipes the default and `auto` try."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np

from edgehsi.core.arrays import finite_rows
from edgehsi.model.dataset import Dataset
from edgehsi.model.recipe import parse_steps
from edgehsi.search.choice import SearchLimits
from edgehsi.search.request import RecipeRequest, join
from edgehsi.search.trials import Trials
from edgehsi.steps.base import Transform
from edgehsi.steps.dark_class import BrightnessGap
from edgehsi.steps.reject import Reject
from edgehsi.steps.svm import MAX_SVM_CLASSES

_MIN_PIXELS_PER_COMPONENT = 8
_MAX_DELAY_LINES = 8  # that is tried, however much the limits allow
_MIN_PIXELS_PER_CLASS = 3  # on average, or the data are a library
_MIN_BRIGHTNESS_RATIO = 1.5  # between the darkest class and the next, for `dark_class`
_MIN_BANDS_FOR_SHAPE = 12
_MAX_UNVALIDATED_COMPONENTS = 32


def is_library(data: Dataset) -> bool:
    """Tell whether the data have one class, or few spectra for each of many names. Those are matched by angle."""
    return not 2 <= len(data.classes) <= min(MAX_SVM_CLASSES, len(data.targets) // _MIN_PIXELS_PER_CLASS)


def unvalidated_default(data: Dataset) -> str:
    """Return the default recipe for data on which none can be validated."""
    if is_library(data):
        return "sam"
    components = min(_MAX_UNVALIDATED_COMPONENTS, data.good_bands.sum(), len(data.targets) - 1)
    return f"scale | pca({components}) | svm(C=100)"


@dataclass(frozen=True)
class _Parts:
    """Parts of recipes, sized for one dataset."""

    dark: str
    """`dark_class` where the data have a dark background, and otherwise empty."""
    bands: int
    max_components: int

    @classmethod
    def of(cls, data: Dataset, before: str = "") -> "_Parts":
        bands = data.bands.select(data.good_bands)
        for step in parse_steps(before) if before else ():
            if isinstance(step, Transform) and not step.learned:
                step.connect(bands)
                bands = step.output_bands
        is_masked = before and any(step.role == "mask" for step in parse_steps(before))
        dark = "dark_class" if not is_masked and _has_dark_background(data) else ""
        return cls(dark, bands.count, min(bands.count, max(len(data.targets) // _MIN_PIXELS_PER_COMPONENT, 2)))

    def components(self, wanted: int) -> int:
        return min(wanted, self.max_components)

    @property
    def smooth(self) -> str:
        return f"savgol({self._window}, 2)"

    @property
    def slope(self) -> str:
        return f"savgol({self._window}, 2, deriv=1)"

    @property
    def smoother_slope(self) -> str:
        return f"savgol({2 * self._window - 1}, 2, deriv=1)"

    @property
    def _window(self) -> int:
        return min(max(self.bands // 40 * 2 + 1, 5), 31)  # odd, and about a twentieth of the bands


def _has_dark_background(data: Dataset) -> bool:
    """Tell whether one class is clearly darker than all others, and may be what they lie on.

    In a table, where brightness depends on how the probe was held, that class must be known as the background.
    """
    spectra = data.spectra[:, data.good_bands]
    valid = finite_rows(spectra)
    if len(np.unique(data.targets[valid])) < 2:
        return False
    gap = BrightnessGap.of(spectra[valid], data.targets[valid])
    is_clear = gap.next_bottom > _MIN_BRIGHTNESS_RATIO * abs(gap.top)
    return is_clear and (data.has_images or data.classes[gap.target].is_background)


def default_candidates(data: Dataset) -> list[str]:
    """List the few recipes among which the default chooses."""
    parts = _Parts.of(data)
    recipes = [f"scale | pca({parts.components(32)}) | svm(C=100)", "lda(auto)"]
    if parts.bands >= _MIN_BANDS_FOR_SHAPE:
        recipes += [
            "snv | sam",
            f"{parts.slope} | snv | lda(auto)",
            f"{parts.slope} | snv | mnf({parts.components(16)}) | svm(C=10)",
            f"{parts.smooth} | snv | scale | pca({parts.components(40)}) | svm(C=100)",
        ]
    else:
        recipes.append("sam")
    return [join(parts.dark, recipe) for recipe in recipes]


def explore(trials: Trials, limits: SearchLimits, request: RecipeRequest) -> None:
    """Try the recipes that `auto` stands for, and leave the results in `trials.done`.

    A recipe is a preprocessing, a reduction and a classifier. They are chosen one at a time, each starting from the
    best so far: a full grid would take a hundred times as long.
    """
    parts = _Parts.of(trials.data, request.before)
    trials.weighs_rejection = any(isinstance(step, Reject) for step in parse_steps(request.around("sam")))
    few, some, many = map(parts.components, (10, 16, 40))

    def whole(*chosen: str) -> str:
        return join(parts.dark, request.around(*chosen))

    def best_of(options: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
        """Try recipes that are given as their parts, and return the best, or the first if none can be fitted."""
        by_recipe = {whole(*option): option for option in options}
        ranked = limits.rank(trials.run(list(by_recipe)))
        return by_recipe[ranked[0].recipe] if ranked else next(iter(by_recipe.values()))

    smooth = parts.smooth
    slope = parts.slope
    preprocessings = ["", "snv", smooth, f"{smooth} | snv", slope, f"{slope} | snv"]
    if trials.weighs_rejection:  # noise widens the limits, and more smoothing may tighten them
        preprocessings.append(f"{parts.smoother_slope} | snv")
    reductions = [f"scale | pca({many})", f"mnf({some})"]
    preprocessing, _, svm = best_of(product(preprocessings, reductions, ["svm(C=100)"]))

    reductions += [f"scale | pca({some})", f"mnf({few})", f"pca({some}, whiten=true)"]
    if not trials.weighs_rejection:  # an unknown material may differ in just the bands that this drops
        reductions.append("spa | scale")
    _, reduction, _ = best_of((preprocessing, each, svm) for each in reductions)

    # These enter the final ranking, but no later choice builds on them.
    classifiers = ["lda", "maxlik(0.3)", "knn(5)", "forest(50)", "mlp(64, alpha=0.1)", "mindist"]
    others: list[tuple[str, ...]] = [(preprocessing, reduction, each) for each in classifiers]
    others += [(each, "lda(auto)") for each in ("", "snv", f"{slope} | snv", preprocessing)]
    others += [(each, "sam") for each in ("", "snv", slope)]
    others += [(preprocessing, f"plsda({many})"), (preprocessing, "scale", svm)]
    best_of(others)

    _, _, svm = best_of((preprocessing, reduction, each) for each in (svm, "svm(C=10)", "svm(C=1000)"))

    spare_lines = min(limits.max_delay_lines - request.fixed_delay_lines, _MAX_DELAY_LINES)
    if trials.data.has_images and spare_lines > 0 and limits.rank(trials.done.values()):
        poolings = [f"context({size})" for size in _window_sizes(spare_lines)[:4]] + [f"blocks(delay={spare_lines})"]
        pooled = [whole(preprocessing, reduction, each, svm) for each in poolings]
        _explore_spatial(trials, limits, spare_lines, pooled)


def _window_sizes(delay_lines: int) -> list[int]:
    return [size for size in (3, 5, 7, 11, 17) if size // 2 <= delay_lines]


def _explore_spatial(trials: Trials, limits: SearchLimits, delay: int, pooled: list[str]) -> None:
    """Try smoothing after the best recipe so far, the `pooled` recipes, and then both together."""
    pixelwise = limits.rank(trials.done.values())[0]
    recipes = [f"{pixelwise.recipe} | majority({size})" for size in _window_sizes(delay)]
    trials.run([*recipes, f"{pixelwise.recipe} | mrf(sweeps={delay})", *pooled])

    # The two best with pooling spend the delay that they have left on a majority vote.
    combined = []
    for trial in limits.rank(trials.done[recipe] for recipe in pooled)[:2]:
        spare_lines = pixelwise.delay_lines + delay - trial.delay_lines
        if spare_lines > 0:
            for reach in (min(spare_lines, 2), spare_lines):
                combined.append(f"{trial.recipe} | majority({2 * reach + 1})")
    trials.run(combined)
