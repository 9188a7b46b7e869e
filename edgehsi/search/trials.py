"""Trying recipes on one dataset."""

import logging
import math
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from edgehsi.core.arrays import Array, Labels
from edgehsi.core.errors import InputError
from edgehsi.engine.engine import Engine
from edgehsi.engine.timing import Workload, time_lines
from edgehsi.model.dataset import Dataset, Origin
from edgehsi.model.evaluation import ConfusionMatrix
from edgehsi.model.fitting import fit
from edgehsi.model.model import Model
from edgehsi.search.folds import make_folds
from edgehsi.steps.base import ByColumn
from edgehsi.steps.sampling import fair_sample

_MAX_PIXELS = 3000
_MAX_IMAGE_VALUES = 30_000_000
_STRIP_LINES = 48
_TIMING_S = 0.02
_MAX_THREADS = 8


@dataclass(frozen=True, eq=False)
class Trial:
    recipe: str
    accuracy: float = math.nan
    kappa: float = math.nan
    milliseconds: float = math.nan
    """The median for a line."""
    delay_lines: int = 0
    model: Model | None = None
    """Fitted to all the pixels of the comparison."""
    problem: str | None = None
    """Why it could not be tried."""


class Trials:
    """Large data are compared on a part. Recipes are fitted side by side, and then timed one at a time."""

    def __init__(self, data: Dataset, samples: int, announce: Callable[[Trial], None] = lambda trial: None) -> None:
        self.data = _in_memory(data)
        self.data = self.data.take(fair_sample(self.data.targets, _MAX_PIXELS))
        self.folds = make_folds(self.data)
        self.done: dict[str, Trial] = {}
        self._announce = announce
        self._workload = Workload.of(self.data.spectra, samples)

    def run(self, recipes: Sequence[str]) -> list[Trial]:
        fresh = [recipe for recipe in dict.fromkeys(recipes) if recipe not in self.done]
        pool = ThreadPoolExecutor(min(_usable_cores(), _MAX_THREADS), thread_name_prefix="trial")
        trials = []
        with _quiet_trials(), threadpool_limits(1):
            try:
                for trial in pool.map(self._validate, fresh):
                    trials.append(trial)
                    self._announce(trial)
            finally:
                pool.shutdown(cancel_futures=True)
        for trial in trials:
            self.done[trial.recipe] = replace(trial, milliseconds=self.time(trial.model)) if trial.model else trial
        return [self.done[recipe] for recipe in recipes]

    def time(self, model: Model, seconds: float = _TIMING_S) -> float:
        return float(np.median(time_lines(model, self._workload, seconds)))

    def _validate(self, recipe: str) -> Trial:
        data = self.data
        truth = np.array([each.label for each in data.classes])[data.targets]
        found = np.zeros(len(truth), np.uint16)
        tested = np.zeros(len(truth), dtype=bool)
        try:
            model = fit(data, recipe)
            if not model.classifier.needs_labels:
                raise InputError(f"{model.classifier.name} finds classes of its own, which labels cannot judge.")
            for training, held in self.folds.splits:
                found[held] = _predict(fit(data.take(training), recipe), data.take(held))
                tested |= held
        except InputError as error:
            return Trial(recipe, problem=str(error))
        # A class that the recipe masks as background is right to get label 0.
        background = ~np.isin(truth, model.labels)
        agreement = ConfusionMatrix.of(truth * tested, np.where(background & (found == 0), truth, found))
        return Trial(recipe, agreement.oa, agreement.kappa, delay_lines=model.delay_lines, model=model)


def _usable_cores() -> int:
    """The console's training is held to one core, where more threads would only take more memory."""
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _predict(model: Model, held: Dataset) -> Labels:
    """Compiled, because it is far quicker than the plain path."""
    result = Engine(model, len(held.spectra)).process(held.spectra.T)
    labels = model.predict(held.spectra) if result is None else result.labels
    if model.delay_lines or any(isinstance(step, ByColumn) for step in model.steps):
        for window in held.windows(2 * model.delay_lines):
            engine = Engine(model, window.values.shape[1])
            results = [*filter(None, (engine.process(line.T) for line in window.values)), *engine.flush()]
            labels[window.rows] = np.concatenate([each.labels for each in results])[window.pixels]
    return labels


def _in_memory(data: Dataset) -> Dataset:
    """Spatial recipes read the images again and again, so these are kept. Of large ones, strips with every class."""
    assert data.places is not None
    sizes = [origin.lines * origin.samples * data.bands.count if origin.read else 0 for origin in data.origins]
    if sum(sizes) <= _MAX_IMAGE_VALUES:
        return replace(data, origins=tuple(_kept(origin) for origin in data.origins))
    strips, strip_of = np.unique(data.places[:, :2] // (1, _STRIP_LINES), axis=0, return_inverse=True)
    counts = np.zeros((len(strips), len(data.classes)))
    np.add.at(counts, (strip_of.ravel(), data.targets), 1)
    chosen = np.array([not sizes[number] for number, _ in strips])
    room = _MAX_IMAGE_VALUES
    # Room runs out only after every class is in several strips, where the labels allow that.
    while not chosen.all():
        lacking = np.count_nonzero(counts[chosen], axis=0) < np.minimum(np.count_nonzero(counts, axis=0), 3)
        if room <= 0 and not lacking.any():
            break
        worth = counts[:, lacking] if lacking.any() else counts / (1 + counts[chosen].sum(axis=0))
        best = np.where(chosen, -1, np.sqrt(worth).sum(axis=1)).argmax()
        chosen[best], room = True, room - _STRIP_LINES * data.origins[strips[best, 0]].samples * data.bands.count
    return data.take(chosen[strip_of.ravel()])


def _kept(origin: Origin) -> Origin:
    if origin.read is None:
        return origin
    image: Array = origin.read(0, origin.lines)
    return replace(origin, read=lambda start, stop: image[start:stop])


@contextmanager
def _quiet_trials() -> Iterator[None]:
    """Each fold would repeat the notes that the final fit gives once."""
    handlers = logging.getLogger("edgehsi").handlers

    def is_not_from_a_trial(record: logging.LogRecord) -> bool:
        return not threading.current_thread().name.startswith("trial")

    for handler in handlers:
        handler.addFilter(is_not_from_a_trial)
    try:
        # Steps set the process's warning filters as they fit, and on several threads restore them out of turn.
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for handler in handlers:
            handler.removeFilter(is_not_from_a_trial)
