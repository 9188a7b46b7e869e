"""Trying recipes on one dataset."""

import logging
import math
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from edgehsi.core.arrays import Array, Floats, Labels, Mask
from edgehsi.core.errors import InputError
from edgehsi.engine.timing import Workload, time_lines
from edgehsi.model.dataset import Dataset, Origin
from edgehsi.model.fitting import fit
from edgehsi.model.model import Model
from edgehsi.search.doubts import Doubt, doubted_labels
from edgehsi.search.final_fit import compiled_labels
from edgehsi.search.folds import TooFewLabelsError, make_block_folds, make_folds
from edgehsi.search.validation import Validation
from edgehsi.steps import step_types
from edgehsi.steps.base import ByColumn
from edgehsi.steps.reject import Reject
from edgehsi.steps.sampling import fair_sample

_MAX_PIXELS = 3000
_MAX_IMAGE_VALUES = 30_000_000  # lines times samples times bands, over all the images
_STRIP_LINES = 48
_MIN_STRIPS_PER_CLASS = 3
_TIMING_S = 0.02
_MAX_THREADS = 8
_PROBE = "lda(0.001)"  # a quick recipe, which shows how hard the regions are
_FEW_REGIONS = 50
_POOR_ACCURACY = 0.65
_MAX_LAG_OF_WITNESS = 0.15  # a recipe that is further behind the best has no say about the labels


@dataclass(frozen=True, eq=False)
class Trial:
    """How one recipe did in cross-validation and in timing. If it failed, it has a `problem` and no `model`."""

    recipe: str
    accuracy: float = math.nan
    """The overall accuracy on the held-out pixels, from 0 to 1."""
    kappa: float = math.nan
    milliseconds: float = math.nan
    """The median time for one line, or NaN until it has been timed."""
    delay_lines: int = 0
    model: Model | None = None
    """The recipe fitted to all the pixels of the comparison."""
    problem: str | None = None
    """Why the recipe could not be tried, as a message for the user."""
    validation: Validation | None = None
    caught: Floats | None = None
    """The estimates of its `reject` step, where `auto` chooses steps for rejecting too."""
    doubted_share: float = 0.0
    """The share of the pixels that it got right by labels which are most likely wrong."""

    @property
    def merit(self) -> float:
        """What recipes are ranked by: the accuracy or, with `caught`, the mean of both.

        Agreeing with a wrong label counts as an error twice, since that label spoils right ones for the other recipes.
        """
        accuracy = self.accuracy - 2 * self.doubted_share
        return accuracy if self.caught is None else (accuracy + float(self.caught.mean())) / 2

    def noise_against(self, other: "Trial") -> float:
        """Return the standard error of the difference to another trial's merit."""
        assert self.validation
        assert other.validation
        noise = self.validation.noise_against(other.validation)
        if self.caught is None or other.caught is None or len(self.caught) != len(other.caught):
            return noise
        gains = self.caught - other.caught
        return math.hypot(noise, gains.std() / math.sqrt(max(len(gains) - 1, 1))) / 2


class Trials:
    """Compares recipes on one dataset and the same folds, and keeps each `Trial` in `done`, by its recipe.

    Of large data, only a part is used. `samples` is the width of the lines that are timed. `announce` is called with
    each trial once it is validated and before it is timed, on the thread that called `run`.
    """

    def __init__(self, data: Dataset, samples: int, announce: Callable[[Trial], None] = lambda trial: None) -> None:
        data = _bound_images(data)
        self.data = data.take(fair_sample(data.targets, _MAX_PIXELS))
        self.folds = make_folds(self.data)
        self.done: dict[str, Trial] = {}
        self.weighs_rejection = False
        """Whether trials get their `caught`. It is fair only if they all reject at the same rate."""
        self._announce = announce
        self._workload = Workload.of(self.data.spectra, samples)

    def run(self, recipes: Sequence[str]) -> list[Trial]:
        """Return a trial for each recipe, trying those that are not yet done.

        They are fitted in parallel, and then timed one at a time so that they do not slow each other.
        """
        fresh = [recipe for recipe in dict.fromkeys(recipes) if recipe not in self.done]
        pool = ThreadPoolExecutor(min(_usable_cores(), _MAX_THREADS), thread_name_prefix="trial")
        trials = []
        with quiet_fitting(), threadpool_limits(1):
            try:
                for trial in pool.map(self._validate, fresh):
                    trials.append(trial)
                    self._announce(trial)
            finally:
                pool.shutdown(cancel_futures=True)

        for trial in trials:
            if trial.model:
                trial = replace(trial, milliseconds=self.time(trial.model))
            self.done[trial.recipe] = trial
        return [self.done[recipe] for recipe in recipes]

    def for_ranking(self) -> "Trials":
        """Return the trials by which to compare recipes: these, or new ones on blocks of the images.

        Blocks serve where the regions are few and those of a class differ much, as the fields of a landscape do. Whole
        regions are then right or wrong by luck, which drowns the differences between recipes.
        """
        if not all(origin.read for origin in self.data.origins):
            return self
        with quiet_fitting(), threadpool_limits(1):
            probe = self._validate(_PROBE).validation
        if probe is None or probe.objects > _FEW_REGIONS or probe.matrix.oa > _POOR_ACCURACY:
            return self
        ranking = copy(self)
        ranking.done = {}
        with suppress(TooFewLabelsError):
            ranking.folds = make_block_folds(self.data)
        return ranking

    def find_doubts(self, whole: Dataset) -> list[Doubt]:
        """Return the labels that the trials so far speak against, and mark the trials that agree with the worst."""
        validations = {recipe: trial.validation for recipe, trial in self.done.items() if trial.validation}
        if not validations:
            return []
        lowest = max(each.matrix.oa for each in validations.values()) - _MAX_LAG_OF_WITNESS
        doubts = doubted_labels([each for each in validations.values() if each.matrix.oa >= lowest], whole)
        for recipe, validation in validations.items():
            agreeing = sum(validation.is_right[doubt.pixels].sum() for doubt in doubts if doubt.is_strong)
            self.done[recipe] = replace(self.done[recipe], doubted_share=float(agreeing / len(validation.predicted)))
        return doubts

    def time(self, model: Model, seconds: float = _TIMING_S) -> float:
        """Run a model for about `seconds`, and return the median milliseconds that it takes for a line."""
        return float(np.median(time_lines(model, self._workload, seconds)))

    def _validate(self, recipe: str) -> Trial:
        """Cross-validate one recipe, on a thread of the pool."""
        data = self.data
        truth = data.labels
        predicted = np.zeros(len(truth), np.uint16)
        tested = np.zeros(len(truth), dtype=bool)
        try:
            model = fit(data, recipe)
            if not model.classifier.needs_labels:
                raise InputError(f"{model.classifier.name} finds classes of its own, which labels cannot judge.")
            for training, held in self.folds.splits:
                fold_model = fit(data.take(training), recipe)
                predicted[held] = predict_in_place(fold_model, data.take(held))
                tested |= held
        except InputError as error:
            return Trial(recipe, problem=str(error))

        # A class that the recipe masks as background is right to get label 0.
        background = ~np.isin(truth, model.labels)
        credited = np.where(background & (predicted == 0), truth, predicted)
        validation = Validation(data.take(tested), self.folds.units[tested], credited[tested])
        matrix = validation.matrix
        trial = Trial(
            recipe, matrix.oa, matrix.kappa, delay_lines=model.delay_lines, model=model, validation=validation
        )
        estimates = [step.caught for step in model.steps if isinstance(step, Reject) and step.caught is not None]
        return replace(trial, caught=estimates[-1]) if estimates and self.weighs_rejection else trial


def _usable_cores() -> int:
    """Count the cores this process may use. The console's training has one, where more threads only take memory."""
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def predict_in_place(model: Model, held: Dataset) -> Labels:
    """Label a dataset's pixels with the engine, which is far quicker than the reference implementation."""
    is_spatial = model.delay_lines > 0
    labels = model.classify(held.spectra).labels if is_spatial else compiled_labels(model, held.spectra[None])

    # Where a pixel's neighbours or its column count, it is classified again in its place in the image.
    if is_spatial or any(isinstance(step, ByColumn) for step in model.steps):
        for window in held.windows(2 * model.delay_lines):
            labels[window.rows] = compiled_labels(model, window.values)[window.pixels]
    return labels


def _bound_images(data: Dataset) -> Dataset:
    """Make the images cheap enough for spatial recipes, which read them again and again.

    Small ones are kept in memory. Of large ones, only the pixels in a few strips of lines stay in the dataset.
    """
    sizes = [origin.lines * origin.samples * data.bands.count if origin.read else 0 for origin in data.origins]
    if sum(sizes) <= _MAX_IMAGE_VALUES:
        return replace(data, origins=tuple(_in_memory(origin) for origin in data.origins))
    return data.take(_pixels_in_best_strips(data, sizes))


def _pixels_in_best_strips(data: Dataset, image_sizes: Sequence[int]) -> Mask:
    """Choose strips of lines that hold every class, one at a time, and return a mask of the pixels in them.

    Room runs out only after every class is in several strips, where the labels allow that. The rows of a table, whose
    image size is 0, cost nothing and are all kept.
    """
    assert data.places is not None
    # Each strip is (the position of its origin, its number there), and `counts` is (strips, classes).
    strips, strip_of_pixel = np.unique(data.places[:, :2] // (1, _STRIP_LINES), axis=0, return_inverse=True)
    strip_of_pixel = strip_of_pixel.ravel()
    counts = np.zeros((len(strips), len(data.classes)))
    np.add.at(counts, (strip_of_pixel, data.targets), 1)
    strips_wanted = np.minimum(np.count_nonzero(counts, axis=0), _MIN_STRIPS_PER_CLASS)

    chosen = np.array([not image_sizes[number] for number, _ in strips])
    room = _MAX_IMAGE_VALUES
    while not chosen.all():
        lacking = np.count_nonzero(counts[chosen], axis=0) < strips_wanted
        if room <= 0 and not lacking.any():
            break
        # Classes that lack strips come first. After that, a class is worth less the more of it has been chosen.
        worth = counts[:, lacking] if lacking.any() else counts / (1 + counts[chosen].sum(axis=0))
        best = np.where(chosen, -1, np.sqrt(worth).sum(axis=1)).argmax()
        chosen[best] = True
        room -= _STRIP_LINES * data.origins[strips[best, 0]].samples * data.bands.count
    return chosen[strip_of_pixel]


def _in_memory(origin: Origin) -> Origin:
    """Read an origin's whole image once, and return an origin that serves its lines from memory."""
    if origin.read is None:
        return origin
    image: Array = origin.read(0, origin.lines)
    return replace(origin, read=lambda start, stop: image[start:stop])


@contextmanager
def quiet_fitting() -> Iterator[None]:
    """Silence the fits of this thread and of trials. Each fold would repeat what the final fit says once."""
    step_types()  # imports the steps, and so makes their loggers
    caller = threading.current_thread()
    packages = ("edgehsi.model.", "edgehsi.steps.")
    loggers = [logging.getLogger(name) for name in list(logging.root.manager.loggerDict) if name.startswith(packages)]

    def is_not_from_a_trial(record: logging.LogRecord) -> bool:
        thread = threading.current_thread()
        return thread is not caller and not thread.name.startswith("trial")

    for logger in loggers:
        logger.addFilter(is_not_from_a_trial)
    try:
        # Steps set the process's warning filters as they fit, and on several threads restore them out of turn.
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_not_from_a_trial)
