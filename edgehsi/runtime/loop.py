"""The run loop: take a line, classify it, tell the sinks."""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import Any

from edgehsi.core.errors import EdgehsiError
from edgehsi.core.line import Gap, Labelled, Line, clock_ns
from edgehsi.runtime.acquisition.feed import Feed
from edgehsi.runtime.call_queue import CallQueue
from edgehsi.runtime.processor import Processor
from edgehsi.runtime.supervision.counters import Counters, LatencyHistogram
from edgehsi.sinks.base import Report, Setup, Sink

log = logging.getLogger(__name__)

_IDLE_S = 0.01  # how long to wait for a line before the sinks are told that none came
_STATUS_PERIOD_NS = 500_000_000


class Runner:
    """Takes lines from a feed, has the processor classify them, and tells the sinks, in the order of their list.

    The thread that calls `run` is the engine's thread. Others may read `status` and call `stop`, and make any other
    change through `calls`. Lost lines count towards `max_lines`.
    """

    def __init__(self, feed: Feed, processor: Processor, sinks: Sequence[Sink], max_lines: int | None = None) -> None:
        self.feed = feed
        self.processor = processor
        self.sinks = list(sinks)
        self.calls = CallQueue("The engine")
        """Calls from other threads, which are run between two lines."""
        self.before_line: Callable[[int], None] | None = None
        """Called with the number of each line, before it is processed."""
        self.position = 0
        """The number of the next line, whether it will be processed or lost."""
        self.has_started = False
        self.is_stopping = False
        self.report: Report | None = None
        """The report on the whole run, once it has ended, also if it ended in an error."""
        self._max_lines = max_lines
        self._counters = Counters()
        self._started_ns = clock_ns()
        self._status: dict[str, Any] = {}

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

    # These three are for the engine's thread, between two lines. They return the first line that they affect.

    def use(self, processor: Processor) -> int:
        """Change to another processor, and so to its model and references, once the old one's results are all out."""
        self._emit(self.processor.flush())
        self.processor = processor
        self._begin()
        self.refresh_status()
        return self.position

    def attach(self, sink: Sink) -> int:
        """Begin a sink, and add it after the others."""
        sink.begin(self.setup)
        self.sinks.append(sink)
        return self.position

    def detach(self, sink: Sink) -> int:
        """Remove a sink, without ending or closing it."""
        self.sinks.remove(sink)
        return self.position

    def run(self) -> Report:
        """Process lines until the source ends, the line limit is reached or `stop` is called, and return the report.

        The sinks are ended after an error too. They then keep their files only if the source is live, since its lines
        cannot be had again. Raises EdgehsiError if the source finished and every line was lost.
        """
        try:
            self._begin()
            self.feed.start()
            self._started_ns = clock_ns()
            self.has_started = True
            self._window_start_ns = self._started_ns
            self._lines_before_window = 0
            self.refresh_status()

            reason = self._loop()
            self._emit(self.processor.flush())
            if self.position and not self._counters.lines and reason == "finished":
                raise EdgehsiError(
                    f"All {self.position:,} lines were lost, so there are no results. Check the line rate."
                )
        except BaseException as error:
            self._end({**self._report("error"), "error": str(error)}, keep=self.setup.source.live)
            raise
        report = self._report(reason)
        self._end(report, keep=True)
        return report

    def _begin(self) -> None:
        self._counters.use_classes(self.setup.classes)
        for sink in self.sinks:
            sink.begin(self.setup)

    def _loop(self) -> str:
        """Process lines until the run is over, and return the reason: "finished" or "stopped"."""
        while self.position != self._max_lines:
            if self.is_stopping:
                self.feed.stop()
            self.calls.run_waiting()
            try:
                gaps, line = self.feed.take(_IDLE_S)
            except EOFError:
                return "stopped" if self.is_stopping else "finished"

            for gap in gaps:
                self._skip(gap)
            if line is None:
                for sink in self.sinks:
                    sink.idle()
            elif self.position != self._max_lines:
                self._process(line)

            is_status_due = clock_ns() - self._window_start_ns > _STATUS_PERIOD_NS
            if is_status_due or self._state() != self._status["state"]:
                self._close_window()
        return "finished"

    def _process(self, line: Line) -> None:
        if self.before_line:
            self.before_line(line.stamp.number)
        self._emit(self.processor.push(line))
        self.position += 1
        for sink in self.sinks:
            sink.raw(line)

    def _emit(self, results: Iterable[Labelled]) -> None:
        """Give results to the sinks, and count each with its latency, which includes the sinks' time."""
        for labelled in results:
            for sink in self.sinks:
                sink.labelled(labelled)
            self._counters.add(labelled.result, clock_ns() - labelled.stamp.clock_ns)

    def _skip(self, gap: Gap) -> None:
        """Account for lost lines, as far as the line limit, after the results of all earlier lines."""
        count = gap.count if self._max_lines is None else min(gap.count, self._max_lines - self.position)
        if count:
            self._emit(self.processor.flush())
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
            "latency_ms": self._counters.recent_latency.summary_ms(),
        }
        self.refresh_status()

        self._window_start_ns = now_ns
        self._lines_before_window = self._counters.lines
        self._counters.recent_latency = LatencyHistogram()

    def refresh_status(self) -> None:
        """Build a new `status`, log its new alarms, and give it to the sinks. Only for the engine's thread."""
        source = self.feed.info
        setup = self.setup
        alarms = self._gather_alarms()
        taken_ns = setup.references.taken_ns
        calibration_age_s = round((time.time_ns() - taken_ns) / 1e9) if taken_ns else taken_ns
        self._status = {
            **self._last_window,
            **self._counters.summary(),
            "state": self._state(),
            "t_ns": time.time_ns(),
            "recipe": setup.model.recipe if setup.model else None,
            "simulated": source.simulated,
            "exposure_us": source.exposure_us,
            "calibration_age_s": calibration_age_s,
            "alarms": alarms,
        }
        for sink in self.sinks:
            _add_facts(self._status, sink)
        for sink in self.sinks:
            sink.status(self._status)

    def _gather_alarms(self) -> list[str]:
        """Return the alarms of the feed, the processor and the sinks, and log those that the last status lacked."""
        trouble = self.feed.trouble
        alarms = [trouble] if trouble else []
        if self.feed.is_stalled:
            alarms.append(f"{self.feed.info.name} hangs in its driver. Restart the station.")
        alarms += self.processor.unit_warnings
        for sink in self.sinks:
            alarms += sink.alarms()

        for alarm in alarms:
            if alarm != trouble and alarm not in self._status.get("alarms", ()):  # the feed logs its own
                log.warning("%s", alarm)
        return alarms

    def _report(self, reason: str) -> dict[str, Any]:
        seconds = max(clock_ns() - self._started_ns, 1) / 1e9
        return {
            **self._counters.summary(),
            "lines_per_s": round(self._counters.lines / seconds, 2),
            "latency_ms": self._counters.latency.summary_ms(),
            "seconds": round(seconds, 3),
            "reason": reason,
            "simulated": self.setup.source.simulated,
        }

    def _end(self, report: dict[str, Any], keep: bool) -> None:
        """End every sink in order, whichever of them fails, and complete the report. Without a line, keep no file."""
        self.feed.stop()
        self.calls.close()
        self.report = report

        def end(sink: Sink) -> None:
            sink.end(report, keep and self._counters.lines > 0)
            _add_facts(report, sink)
            report["alarms"] += sink.alarms()

        report["alarms"] = [*self.processor.unit_warnings]
        in_order = sorted(self.sinks, key=lambda each: each.ends_last)
        with ExitStack() as stack:  # it runs its callbacks last to first, and goes on after an exception
            for sink in reversed(in_order):
                stack.callback(end, sink)


def _add_facts(report: dict[str, Any], sink: Sink) -> None:
    """Add a sink's entries to a status or report. Lists under one key are joined, so several sinks can share it."""
    for key, value in sink.facts().items():
        report[key] = report.get(key, []) + value if isinstance(value, list) else value
