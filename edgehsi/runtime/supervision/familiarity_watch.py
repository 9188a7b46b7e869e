"""The sink that says when the material no longer looks like the training data, for any kind of source."""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import NamedTuple

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.alarms import Alarm, AlarmKind
from edgehsi.core.arrays import Array, Floats, Indices, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.line import Flag, Gap, Line
from edgehsi.core.resampling import resample, same_bands
from edgehsi.engine.references import References
from edgehsi.model.familiarity import MIN_JUDGED_SPECTRA, Familiarity, unfamiliar_text
from edgehsi.model.model import Model
from edgehsi.runtime.supervision.findings import failure_alarm
from edgehsi.runtime.supervision.sampling import Sample, Sampler
from edgehsi.sinks.base import Report, Setup
from edgehsi.sinks.batch import Batch, BatchSink

_MAX_PIXELS_PER_LINE = 24
_MIN_LINES = 6  # with material, so that no single object decides
_CLEARING_SHARE = 0.8  # of the limit

# How many lines are judged together, and how often a live source gives one: for a line camera, and for single spectra.
_WINDOW_LINES, _WINDOW_SPECTRA = 24, 60
_LINE_INTERVAL_NS, _SPECTRUM_INTERVAL_NS = 470_000_000, 20_000_000
_SPECTRA_OF_A_FILE = 1000
_JUDGING_INTERVAL_NS = 400_000_000


class _Taken(NamedTuple):
    counts: Array
    references: References
    sample: Sample | None
    """The results around the line, or None for a single spectrum."""


class FamiliarityWatch(BatchSink):
    """Judges some of the material's pixels by `Familiarity`, and raises an alarm if more than `limit` are unfamiliar.

    A live source is judged by its latest lines, on another thread. A file of `file_lines` is judged once, at its end,
    by lines from all over it. The samples of a white `strip` are no material.
    """

    def __init__(self, limit: float, samples: int, strip: slice | None, file_lines: int | None) -> None:
        self._limit = limit
        self._samples = samples
        self._strip = strip
        self._window = _WINDOW_LINES if samples > 1 else _SPECTRA_OF_A_FILE if file_lines else _WINDOW_SPECTRA
        self._every_lines = -(-file_lines // self._window) if file_lines else 0
        self._interval_ns = _LINE_INTERVAL_NS if samples > 1 else _SPECTRUM_INTERVAL_NS
        self._worker = None if file_lines else ThreadPoolExecutor(1, "familiarity")
        # Starts the thread now. Later it would inherit the processor and the priority of the engine's.
        self._job = self._worker.submit(lambda: None) if self._worker else None
        self._judge: _Judge | None = None
        self._sampler: Sampler | None = None
        self._taken: deque[_Taken] = deque(maxlen=self._window)
        self._next = 0
        """The number of the next line to take or, if the source is live, its time."""
        self._next_judging_ns = 0

    def begin(self, setup: Setup) -> None:
        model = setup.model
        self._sampler = None
        if model is None or model.training.sample is None:
            self._judge = None
            return
        if self._judge is None or self._judge.model is not model:
            self._judge = _Judge(model, self._limit, self._window, self._strip)
            self._taken.clear()
        self._references = setup.references
        if self._samples > 1:
            self._sampler = Sampler(self._samples, np.arange(setup.source.bands.count), None)

    def labelled_batch(self, batch: Batch) -> None:
        sampler = self._sampler
        if sampler and sampler.sample:
            sampler.add_results(sampler.sample, batch)

    def raw_batch(self, lines: Sequence[Line]) -> None:
        sampler = self._sampler
        if sampler is None:
            for line in lines if self._judge else ():
                if self._is_due(line):
                    self._take(line, _Taken(line.data.copy(), self._references, None))
        elif sample := sampler.sample:
            if sampler.add_lines(sample, lines) and sample.counts is not None:
                sampler.sample = None
                self._take(lines[-1], _Taken(sample.counts, self._references, sample))
        elif self._is_due(lines[-1]):
            sampler.begin_after(lines[-1].stamp.number)

    def gap(self, first_line: int, gap: Gap) -> None:
        if self._sampler:
            self._sampler.sample = None

    def alarms(self) -> list[str]:
        return [self._judge.alarm] if self._judge and self._judge.alarm else []

    def end(self, report: Report, keep: bool) -> None:
        if self._judge and self._worker is None:
            self._judge.add(list(self._taken))
        self._taken.clear()

    def close(self) -> None:
        """End the thread."""
        if self._worker:
            self._worker.shutdown(cancel_futures=True)

    def _is_due(self, line: Line) -> bool:
        now = line.stamp.number if self._every_lines else line.stamp.clock_ns
        if now < self._next:
            return False
        self._next = now + (self._every_lines or self._interval_ns)
        return True

    def _take(self, latest: Line, taken: _Taken) -> None:
        self._taken.append(taken)
        is_idle = self._job is None or self._job.done()
        if self._worker and self._judge and is_idle and latest.stamp.clock_ns >= self._next_judging_ns:
            self._next_judging_ns = latest.stamp.clock_ns + _JUDGING_INTERVAL_NS
            self._job = self._worker.submit(self._judge.add, list(self._taken))
            self._taken.clear()


class _Judge:
    """The latest material's spectra for one model, and the alarm that they call for. For one thread at a time."""

    def __init__(self, model: Model, limit: float, window: int, strip: slice | None) -> None:
        self.model = model
        self._strip = strip
        self.alarm: Alarm | None = None
        self._limit = limit
        self._source_bands: Bands | None = None
        self._affine: Affine | None = None
        """From those bands to the model's, unless they are the same."""
        self._waiting: list[Floats] = []
        self._verdicts: deque[Mask] = deque(maxlen=window)

    def add(self, taken: list[_Taken]) -> None:
        """Take more lines. A failure in that must not stop the run, nor go unnoticed."""
        try:
            self._waiting += [each for each in (self._material(*line) for line in taken) if len(each)]
            if len(self._waiting) >= _MIN_LINES or self._verdicts:
                self._judge()
        except Exception as error:
            self.alarm = failure_alarm(error, "familiarity")

    @cached_property
    def _familiarity(self) -> Familiarity | None:
        return Familiarity.of(self.model)

    def _judge(self) -> None:
        waiting, self._waiting = self._waiting, []
        if self._familiarity is None or not waiting:
            return
        # How many of each line's pixels are judged does not matter, so the verdicts are simply shared out again.
        self._verdicts += np.array_split(self._familiarity.are_unfamiliar(np.vstack(waiting)), len(waiting))
        verdicts = np.concatenate(self._verdicts)
        if len(verdicts) >= MIN_JUDGED_SPECTRA:
            share = float(verdicts.mean())
            is_beyond = share > self._limit * (_CLEARING_SHARE if self.alarm else 1)
            self.alarm = Alarm(AlarmKind.MATERIAL_UNFAMILIAR, unfamiliar_text(share)) if is_beyond else None

    def _material(self, counts: Array, references: References, sample: Sample | None) -> Floats:
        """Return some spectra of the material in a line, in the model's bands."""
        model = self.model
        if references.bands is not self._source_bands:
            self._source_bands = references.bands
            self._affine = (
                None if same_bands(references.bands, model.bands) else resample(references.bands, model.bands)[0]
            )
        needed = self._affine.inputs_for(model.validator.used_bands) if self._affine else model.validator.used_bands

        calibration = references.calibration()
        columns = np.zeros(1, np.intp) if sample is None else self._inner_columns(sample)
        if not len(columns) or not calibration.good_bands[needed].all():  # the run fills those in, and has said so
            return np.zeros((0, model.bands.count))
        spectra = np.where(needed, calibration.reflectance(counts, mask_saturated=True)[:, columns].T, 0)
        return self._affine.apply(spectra) if self._affine else spectra

    def _inner_columns(self, sample: Sample) -> Indices:
        """Choose pixels of the sampled line with material all around them. An object's edge is a mixture."""
        is_product = bool(self.model.classifier.fixed_classes)
        background = [each.label for each in self.model.classes if each.is_background and not is_product]
        rows = sample.rows[1:4]
        is_material = ~np.isin(sample.labels[rows], background) & np.isin(sample.flags[rows], (0, Flag.REJECTED))
        down = np.asarray(is_material.all(axis=0))
        if self._strip:
            down[self._strip] = False
        columns = np.flatnonzero(down[:-2] & down[1:-1] & down[2:]) + 1
        return columns[:: 1 + len(columns) // _MAX_PIXELS_PER_LINE]
