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

_IDLE_S = 0.01
_STATUS_PERIOD_NS = 500_000_000


class Runner:
    def __init__(self, feed: Feed, processor: Processor, sinks: Sequence[Sink], max_lines: int | None = None) -> None:
        self.feed = feed
        self.processor = processor
        self.sinks = list(sinks)
        self.calls = CallQueue("The engine")
        """Run between two lines."""
        self.before_line: Callable[[int], None] | None = None
        self.position = 0
        """The number of the next line, whether it will be processed or lost."""
        self._max_lines = max_lines
        self._counters = Counters()
        self.has_started = self.is_stopping = False
        self._started_ns = clock_ns()
        self._window = (self._started_ns, 0)
        self._recent: Report = {"lines_per_s": 0.0, "latency_ms": LatencyHistogram().summary_ms()}
        self._status: dict[str, Any] = {}
        self.report: Report | None = None
        """Of the whole run, once it has ended, also if that was in a fault."""

    @property
    def setup(self) -> Setup:
        return self.processor.setup

    @property
    def status(self) -> Report:
        """The latest. Safe to read from any thread."""
        return self._status

    def stop(self) -> None:
        """Finish the lines already acquired, and end. Safe in a signal handler and from any thread."""
        self.is_stopping = True

    # These three are for the engine's thread, between two lines. They return the first line that they affect.

    def use(self, processor: Processor) -> int:
        """Change the model or references."""
        self._emit(self.processor.flush())
        self.processor = processor
        self._begin()
        self.refresh_status()
        return self.position

    def attach(self, sink: Sink) -> int:
        sink.begin(self.setup)
        self.sinks.append(sink)
        return self.position

    def detach(self, sink: Sink) -> int:
        self.sinks.remove(sink)
        return self.position

    def run(self) -> Report:
        """Until the source ends, the line limit is reached or `stop` is called."""
        try:
            self._begin()
            self.feed.start()
            self.has_started, self._started_ns = True, clock_ns()
            self._window = (self._started_ns, 0)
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
            if clock_ns() - self._window[0] > _STATUS_PERIOD_NS or self._state() != self._status["state"]:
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
        for labelled in results:
            for sink in self.sinks:
                sink.labelled(labelled)
            self._counters.add(labelled.result, clock_ns() - labelled.stamp.clock_ns)

    def _skip(self, gap: Gap) -> None:
        count = gap.count if self._max_lines is None else min(gap.count, self._max_lines - self.position)
        if count:
            self._emit(self.processor.flush())
            for sink in self.sinks:
                sink.gap(self.position, Gap(count, gap.cause))
            self._counters.dropped[gap.cause] += count
            self.position += count

    def _state(self) -> str:
        return "stalled" if self.feed.is_stalled else "reconnecting" if self.feed.trouble else "running"

    def _close_window(self) -> None:
        """The rate and latency in a status are those since the last one."""
        now_ns = clock_ns()
        since_ns, lines_before = self._window
        self._recent = {
            "lines_per_s": round((self._counters.lines - lines_before) / max(now_ns - since_ns, 1) * 1e9, 2),
            "latency_ms": self._counters.recent_latency.summary_ms(),
        }
        self.refresh_status()
        self._window, self._counters.recent_latency = (now_ns, self._counters.lines), LatencyHistogram()

    def refresh_status(self) -> None:
        """Only on the engine's thread."""
        source = self.feed.info
        setup = self.setup
        trouble = self.feed.trouble
        alarms = [trouble] if trouble else []
        alarms += [f"{source.name} hangs in its driver. Restart the station."] * self.feed.is_stalled
        alarms += self.processor.unit_warnings
        alarms += [alarm for sink in self.sinks for alarm in sink.alarms()]
        for alarm in alarms:
            if alarm != trouble and alarm not in self._status.get("alarms", ()):
                log.warning("%s", alarm)
        taken_ns = setup.references.taken_ns
        self._status = {
            **self._recent,
            **self._counters.summary(),
            "state": self._state(),
            "t_ns": time.time_ns(),
            "recipe": setup.model and setup.model.recipe,
            "simulated": source.simulated,
            "exposure_us": source.exposure_us,
            "calibration_age_s": taken_ns and round((time.time_ns() - taken_ns) / 1e9),
            "alarms": alarms,
        }
        for sink in self.sinks:
            _add_facts(self._status, sink)
        for sink in self.sinks:
            sink.status(self._status)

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
        """Every sink is ended, in order, whichever of them fails. A run without a line replaces no file."""
        self.feed.stop()
        self.calls.close()
        self.report = report

        def end(sink: Sink) -> None:
            sink.end(report, keep and self._counters.lines > 0)
            _add_facts(report, sink)
            report["alarms"] += sink.alarms()

        report["alarms"] = [*self.processor.unit_warnings]
        with ExitStack() as stack:
            for sink in reversed(sorted(self.sinks, key=lambda each: each.ends_last)):  # noqa: C413 - ties too
                stack.callback(end, sink)


def _add_facts(report: dict[str, Any], sink: Sink) -> None:
    """Add a sink's entries to a status or report. Lists under one key are joined, so several sinks can share it."""
    for key, value in sink.facts().items():
        report[key] = report.get(key, []) + value if isinstance(value, list) else value
