"""The run loop: take the lines that are waiting, classify them, tell the sinks.

A run that keeps up takes one line at a time. One that has fallen behind takes a batch, and so spreads the cost of each
call, and of waking the subscribers, over many lines. It becomes more efficient under load, and catches up.
"""

import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import zip_longest
from typing import Any

from edgehsi.core.alarms import Alarm, AlarmKind
from edgehsi.core.clocks import unix_ns
from edgehsi.core.errors import EdgehsiError
from edgehsi.core.line import Gap, Labelled, Line, clock_ns
from edgehsi.runtime.acquisition.feed import Feed
from edgehsi.runtime.call_queue import CallQueue
from edgehsi.runtime.processor import Processor
from edgehsi.runtime.supervision.alarm_board import AlarmBoard
from edgehsi.runtime.supervision.counters import Counters, LatencyHistogram
from edgehsi.runtime.supervision.pixel_counts import compiled_count_pixels
from edgehsi.runtime.waiting import exact_sleeps
from edgehsi.sinks.base import Report, Setup, Sink
from edgehsi.sinks.batch import MAX_BATCH_LINES, Batch, BatchSink

_IDLE_S = 0.01  # how long to wait for a line before the sinks are told that none came
_STATUS_PERIOD_NS = 500_000_000

# Commands and a batch's first result wait for its end. So it may take only this share of the backlog, within limits.
_BATCH_SHARE = 0.25
_SHORTEST_BATCH_NS = 1_000_000
_LONGEST_BATCH_NS = 4_000_000


class Runner:
    """Takes lines from a feed, has the processor classify them, and tells the sinks, in the order of their list.

    Each `BatchSink` gets results before the other sinks do. Once the run has begun, change `sinks` only by `attach` and
    `detach`. Lost lines count towards `max_lines`.

    The thread that calls `run` is the engine's thread. Others may read `status` and call `stop`, and make any other
    change through `calls` or `setup_changes`.
    """

    def __init__(self, feed: Feed, processor: Processor, sinks: Sequence[Sink], max_lines: int | None = None) -> None:
        self.feed = feed
        self.processor = processor
        self.sinks = list(sinks)
        self._batch_sinks: list[BatchSink] = []
        self._line_sinks: list[Sink] = []
        self.calls = CallQueue("The engine")
        """Calls from other threads, which are run between two lines, and also while the engine hangs in a driver."""
        self.setup_changes = CallQueue("The engine")
        """Calls of `use`. They wait for the engine's own thread, because plug-ins take part in them."""
        self.before_line: Callable[[int], None] | None = None
        """Called with the number of each line, before it is processed. Lines are then taken one at a time."""
        self.position = 0
        """The number of the next line, whether it will be processed or lost."""
        self.has_started = False
        self.is_stopping = False
        self.report: Report | None = None
        """The report on the whole run, once it has ended, also if it ended in an error."""
        self._max_lines = sys.maxsize if max_lines is None else max_lines
        self._counters = Counters(compiled_count_pixels())
        self._started_ns = clock_ns()
        self._status: dict[str, Any] = {}
        self._alarms = AlarmBoard()

        # The rate and latency in a status are measured over a window, from one periodic status to the next.
        self._window_start_ns = self._started_ns
        self._lines_before_window = 0
        self._last_window: Report = {"lines_per_s": 0.0, "latency_ms": LatencyHistogram().summary_ms()}

    @property
    def setup(self) -> Setup:
        """The source, references and model that lines are being processed with."""
        return self.processor.setup

    @property
    def status(self) -> Report:
        """The latest status, as the `status` topic carries it. It is safe to read from any thread."""
        return self._status

    def stop(self) -> None:
        """Finish the lines already acquired, and end. Safe in a signal handler and from any thread."""
        self.is_stopping = True

    def close_calls(self) -> None:
        """Cancel the calls from other threads, those that are waiting and any that come later."""
        self.calls.close()
        self.setup_changes.close()

    # These three are for the engine's thread, between two lines. They return the first line that they affect.

    def use(self, processor: Processor) -> int:
        """Change to another processor, and so to its model and references, once the old one's results are all out."""
        self.flush()
        self.processor = processor
        self._begin()
        self.refresh_status()
        return self.position

    def attach(self, sink: Sink) -> int:
        """Begin a sink, and add it after the others."""
        sink.begin(self.setup)
        self.sinks.append(sink)
        self._sort_sinks()
        return self.position

    def detach(self, sink: Sink) -> int:
        """Remove a sink, without ending or closing it."""
        self.sinks.remove(sink)
        self._sort_sinks()
        return self.position

    def run(self) -> Report:
        """Process lines until the source ends, the line limit is reached or `stop` is called, and return the report.

        The sinks are ended after an error too. They then keep their files only if the source is live, since its lines
        cannot be had again. Raises EdgehsiError if the source finished and every line was lost.
        """
        try:
            self._begin()
            self.feed.start(self._stand_in)
            self._started_ns = clock_ns()
            self.has_started = True
            self._window_start_ns = self._started_ns
            self._lines_before_window = 0
            self.refresh_status()

            with exact_sleeps():  # only now, so that the source's threads do not inherit it
                reason = self._loop()
            self.flush()
            if self.position and not self._counters.lines and reason == "finished":
                health = self.feed.camera_health
                cure = " ".join(health.alarms() if health else []) or "Check the line rate."
                raise EdgehsiError(f"All {self.position:,} lines were lost, so there are no results. {cure}")
        except BaseException as error:
            self._end({**self._report("error"), "error": str(error)}, keep=self.setup.source.live)
            raise
        report = self._report(reason)
        self._end(report, keep=True)
        return report

    def _begin(self) -> None:
        self._counters.use_classes(self.setup.classes)
        self._sort_sinks()
        for sink in self.sinks:
            sink.begin(self.setup)

    def _sort_sinks(self) -> None:
        """Sort out which sinks take batches, and which take single lines. Some take neither."""
        self._batch_sinks = [sink for sink in self.sinks if isinstance(sink, BatchSink)]
        self._line_sinks = [sink for sink in self.sinks if not isinstance(sink, BatchSink) and _takes_lines(sink)]

    def _loop(self) -> str:
        """Process lines until the run is over, and return the reason: "finished" or "stopped"."""
        batch_lines = 1
        while self.position < self._max_lines:
            if self.is_stopping:
                self.feed.stop()
            self.calls.run_waiting()
            self.setup_changes.run_waiting()
            try:
                gaps, lines = self.feed.take(_IDLE_S, 1 if self.before_line else batch_lines)
            except EOFError:
                return "stopped" if self.is_stopping else "finished"

            for gap in gaps:
                self._skip(gap)
            lines = lines[: self._max_lines - self.position]
            if not lines:
                self._idle()
                continue

            started_ns = clock_ns()
            self._process(lines)
            now_ns = clock_ns()
            batch_lines = _next_batch_lines((now_ns - started_ns) / len(lines), now_ns - lines[-1].stamp.clock_ns)
            if now_ns - self._window_start_ns > _STATUS_PERIOD_NS or self._status["state"] != "running":
                self._give_status_if_due()
        return "finished"

    def _idle(self) -> None:
        for sink in self.sinks:
            sink.idle()
        self._give_status_if_due()

    def _stand_in(self) -> None:
        """Do what the loop does while no line comes. The feed calls this while the engine's thread hangs in it."""
        self.calls.run_waiting()
        self._idle()

    def _give_status_if_due(self) -> None:
        if clock_ns() - self._window_start_ns > _STATUS_PERIOD_NS or self._state() != self._status["state"]:
            self._close_window()

    def _process(self, lines: list[Line]) -> None:
        if self.before_line:
            self.before_line(lines[0].stamp.number)
        self._emit(self.processor.push(lines), lines)
        self.position += len(lines)

    def flush(self) -> None:
        """Give out the results that wait for later lines, and start afresh. For the engine's thread."""
        for batch in self.processor.flush():
            self._emit(batch, [])

    def _emit(self, batch: Batch, lines: list[Line]) -> None:
        """Give the sinks a batch of results and the raw lines that completed them, and count the results.

        A result's latency includes the time that the sinks take over it.
        """
        results = batch.results
        if results:
            for batch_sink in self._batch_sinks:
                batch_sink.labelled_batch(batch)
        done_ns = self._emit_line_by_line(results, lines) if self._line_sinks else clock_ns()
        if lines:
            for batch_sink in self._batch_sinks:
                batch_sink.raw_batch(lines)

        count = len(results)
        latencies_ns = [done_ns - labelled.stamp.clock_ns for labelled in results]
        self._counters.add(batch.labels[:count].ravel(), batch.flags[:count].ravel(), latencies_ns)

    def _emit_line_by_line(self, results: list[Labelled], lines: list[Line]) -> int:
        """Give each result, and then the raw line that completed it. Return when the last result had been given."""
        done_ns = 0
        without_result = [None] * (len(lines) - len(results))  # the first lines of a spatial recipe
        for labelled, line in zip_longest([*without_result, *results], lines):
            if labelled:
                for sink in self._line_sinks:
                    sink.labelled(labelled)
                done_ns = clock_ns()
            if line:
                for sink in self._line_sinks:
                    sink.raw(line)
        return done_ns

    def _skip(self, gap: Gap) -> None:
        """Account for lost lines, as far as the line limit, after the results of all earlier lines."""
        count = min(gap.count, self._max_lines - self.position)
        if count:
            self.flush()
            for sink in self.sinks:
                sink.gap(self.position, Gap(count, gap.cause))
            self._counters.dropped[gap.cause] += count
            self.position += count

    def _state(self) -> str:
        if self.feed.is_stalled:
            return "stalled"
        if self.feed.trouble:
            return "reconnecting"
        return "running"

    def _close_window(self) -> None:
        """Give out a status with the rate and latency since the last window closed, and start the next window."""
        now_ns = clock_ns()
        lines = self._counters.lines - self._lines_before_window
        elapsed_ns = max(now_ns - self._window_start_ns, 1)
        self._last_window = {
            "lines_per_s": round(lines / elapsed_ns * 1e9, 2),
            "latency_ms": self._counters.take_recent_latency_ms(),
        }
        self.refresh_status()

        self._window_start_ns = now_ns
        self._lines_before_window = self._counters.lines

    def refresh_status(self) -> None:
        """Build a new `status`, log its new alarms, and give it to the sinks. Only for the engine's thread."""
        source = self.feed.info
        setup = self.setup
        alarms = self._gather_alarms()
        self._status = {
            **self._last_window,
            **self._counters.summary(),
            "state": self._state(),
            "t_ns": unix_ns(clock_ns()),
            "recipe": setup.model.recipe if setup.model else None,
            "simulated": source.simulated,
            "exposure_us": source.exposure_us,
            "calibration_age_s": _age_s(setup.references.taken_ns),
            "dark_age_s": _age_s(setup.references.dark_taken_ns),
            **self._camera_facts(),
            **alarms,
        }
        for sink in self.sinks:
            _add_facts(self._status, sink)
        for sink in self.sinks:
            sink.status(self._status)

    def _gather_alarms(self) -> Report:
        """Return the entries of a status for the alarms of the feed, the processor and the sinks."""
        alarms: list[str] = []
        if trouble := self.feed.trouble:
            alarms.append(Alarm(AlarmKind.SOURCE_AWAY, trouble))
        elif health := self.feed.camera_health:
            alarms += health.alarms()
        if self.feed.is_stalled:
            text = f"{self.feed.info.name} hangs in its driver. Restart the station."
            alarms.append(Alarm(AlarmKind.SOURCE_HANGS, text))
        alarms += self.processor.unit_warnings
        for sink in self.sinks:
            alarms += sink.alarms()
        return self._alarms.update(alarms)

    def _report(self, reason: str) -> dict[str, Any]:
        seconds = max(clock_ns() - self._started_ns, 1) / 1e9
        return {
            **self._counters.summary(),
            "lines_per_s": round(self._counters.lines / seconds, 2),
            "latency_ms": self._counters.latency_ms(),
            "seconds": round(seconds, 3),
            "reason": reason,
            "simulated": self.setup.source.simulated,
            **self._camera_facts(),
        }

    def _camera_facts(self) -> Report:
        health = self.feed.camera_health
        return {"camera": health.statistics()} if health else {}

    def _end(self, report: dict[str, Any], keep: bool) -> None:
        """End every sink in order, whichever of them fails, and complete the report. Without a line, keep no file."""
        self.feed.stop()
        self.close_calls()
        self.report = report

        def end(sink: Sink) -> None:
            try:
                sink.end(report, keep and self._counters.lines > 0)
            finally:  # a sink may find a fault as it completes its files, and those that end later should hear of it
                _add_facts(report, sink)
                report.update(self._gather_alarms())

        report.update(self._gather_alarms())
        in_order = sorted(self.sinks, key=lambda each: each.ends_last)
        with ExitStack() as stack:  # it runs its callbacks last to first, and goes on after an exception
            for sink in reversed(in_order):
                stack.callback(end, sink)


def _next_batch_lines(line_ns: float, backlog_ns: int) -> int:
    """Return how many lines to take at most, given what one takes and how far behind the run is."""
    batch_ns = min(max(backlog_ns * _BATCH_SHARE, _SHORTEST_BATCH_NS), _LONGEST_BATCH_NS)
    return min(int(batch_ns / (line_ns + 1)) or 1, MAX_BATCH_LINES)


def _age_s(taken_ns: int | None) -> int | None:
    return round((time.time_ns() - taken_ns) / 1e9) if taken_ns else None


def _takes_lines(sink: Sink) -> bool:
    return type(sink).labelled is not Sink.labelled or type(sink).raw is not Sink.raw


def _add_facts(report: dict[str, Any], sink: Sink) -> None:
    """Add a sink's entries to a status or report. Lists under one key are joined, so several sinks can share it."""
    for key, value in sink.facts().items():
        report[key] = report.get(key, []) + value if isinstance(value, list) else value
