"""The sink that samples the lines, and has them inspected on another thread."""

import queue
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress

from edgehsi.core.alarms import Alarm, AlarmKind, Severity
from edgehsi.core.arrays import Indices
from edgehsi.core.line import Gap, Line
from edgehsi.runtime.station import SupervisionSettings
from edgehsi.runtime.supervision.findings import failure_alarm
from edgehsi.runtime.supervision.inspector import Inspector
from edgehsi.runtime.supervision.sampling import Sample, Sampler
from edgehsi.runtime.supervision.scene import Expectations, watched_bands
from edgehsi.sinks.base import Report, Setup
from edgehsi.sinks.batch import Batch, BatchSink
from edgehsi.sorting.objects import ObjectSettings

# About 20 samples a second, at uneven intervals, so that they do not keep step with a belt's cleats.
_INTERVALS_NS = (38_000_000, 59_000_000, 47_000_000, 41_000_000, 62_000_000, 53_000_000, 44_000_000)
_DELIVERY_NS = 250_000_000
_MAX_WAITING_DELIVERIES = 4
_CLOSE_TIMEOUT_S = 10

_Delivery = tuple[list[Sample], Expectations, int]


class Supervisor(BatchSink):
    """Watches what the camera sees, while there is a model. docs/supervision.md says for what.

    With `line_period_ns`, time goes by the numbers of the lines, as in an unpaced replay. With `is_threaded` off, the
    samples are inspected on the engine's thread, so that every run finds the same at the same line.
    """

    def __init__(
        self,
        settings: SupervisionSettings,
        objects: ObjectSettings,
        samples: int,
        line_period_ns: float | None = None,
        is_threaded: bool = True,
    ) -> None:
        self._strip = settings.strip_samples(samples)
        self.inspector = Inspector(settings, self._strip)
        self.on_change: Callable[[bool], None] = lambda is_blind: None
        """Called, from any thread, when an alarm is raised or cleared. It is told whether the camera sees nothing."""
        self._objects = objects
        self._line_period_ns = line_period_ns
        self._bands: dict[tuple[int | None, float | None, bool], Indices] = {}
        """The watched bands of the latest white."""
        self._expected: Expectations | None = None
        self._sampler: Sampler | None = None
        self._samples: list[Sample] = []
        self._sample_count = 0
        self._next_sample_ns = 0.0
        self._delivered_ns: float | None = None
        self._failure: Alarm | None = None

        self._deliveries: queue.Queue[_Delivery | None] = queue.Queue(_MAX_WAITING_DELIVERIES)
        self._thread = threading.Thread(target=self._work, name="supervision", daemon=True) if is_threaded else None
        if self._thread:
            self._thread.start()

    def check(self, setup: Setup) -> None:
        """Refuse nothing, but choose the bands here, where it does not hold up the engine's thread."""
        self._bands_for(setup)

    def begin(self, setup: Setup) -> None:
        self._samples = []
        self._sampler = None
        if setup.model:
            bands = self._bands_for(setup)
            self._expected = Expectations(setup.references, setup.model, self._objects, bands, self._strip)
            self._sampler = Sampler(setup.source.samples, bands, self._strip)

    def labelled_batch(self, batch: Batch) -> None:
        sampler = self._sampler
        if sampler and sampler.sample:
            sampler.add_results(sampler.sample, batch)

    def raw_batch(self, lines: Sequence[Line]) -> None:
        sampler = self._sampler
        if sampler is None:
            return
        stamp = lines[-1].stamp
        now_ns = stamp.number * self._line_period_ns if self._line_period_ns else stamp.clock_ns
        if sampler.sample and sampler.add_lines(sampler.sample, lines):
            self._keep(sampler.sample, now_ns)
            sampler.sample = None
        if now_ns >= self._next_sample_ns and not sampler.sample:
            sampler.begin_after(stamp.number)
            self._sample_count += 1
            self._next_sample_ns = now_ns + _INTERVALS_NS[self._sample_count % len(_INTERVALS_NS)]

    def gap(self, first_line: int, gap: Gap) -> None:
        if self._sampler and self._sampler.sample:
            self._sampler.sample = None
            self._next_sample_ns = 0

    def alarms(self) -> list[str]:
        return [self._failure] if self._failure else [*self.inspector.alarms]

    def end(self, report: Report, keep: bool) -> None:
        self._sampler = None

    def close(self) -> None:
        """End the thread."""
        if self._thread and self._thread.is_alive():
            with suppress(queue.Full):
                self._deliveries.put(None, timeout=_CLOSE_TIMEOUT_S)
                self._thread.join(_CLOSE_TIMEOUT_S)

    def _bands_for(self, setup: Setup) -> Indices:
        references = setup.references
        white = (references.taken_ns, references.exposure_us, references.white is None)
        bands = self._bands.get(white)
        if bands is None:
            bands = watched_bands(references)
            self._bands = {white: bands}
        return bands

    def _keep(self, sample: Sample, now_ns: float) -> None:
        self._samples.append(sample)
        self._delivered_ns = now_ns if self._delivered_ns is None else self._delivered_ns
        if now_ns - self._delivered_ns < _DELIVERY_NS or self._expected is None:
            return
        delivery = (self._samples, self._expected, round(now_ns))
        self._samples = []
        self._delivered_ns = now_ns
        if self._thread is None:
            self._inspect(delivery)
        else:
            with suppress(queue.Full):  # the thread is busy with a correction, and later samples will do as well
                self._deliveries.put_nowait(delivery)

    def _work(self) -> None:
        while delivery := self._deliveries.get():
            self._inspect(delivery)

    def _inspect(self, delivery: _Delivery) -> None:
        """Have the samples inspected. A failure in that must not stop the sorter, nor go unnoticed."""
        if delivery[1] is not self._expected:  # the model or the references have changed since
            return
        before = self._kinds()
        try:
            self.inspector.take(*delivery)
            self._failure = None
        except Exception as error:
            if self._sampler is None:  # a correction was under way as the run ended
                return
            self._failure = failure_alarm(error)
        if (kinds := self._kinds()) != before:
            self.on_change(any(kind.severity is Severity.BLIND for kind in kinds))

    def _kinds(self) -> set[AlarmKind]:
        return {alarm.kind for alarm in ([self._failure] if self._failure else self.inspector.alarms)}
