"""Averaging the lines of a running source, with its shutter open or provably closed."""

import threading
from typing import NamedTuple

from edgehsi.core.errors import EdgehsiError
from edgehsi.core.line import Line, clock_ns
from edgehsi.core.line_statistics import LineStatistics
from edgehsi.core.source import HasShutter, SourceInfo
from edgehsi.engine.reference_judge import is_as_dark_as_last
from edgehsi.engine.references import References
from edgehsi.engine.white_light import has_gone_dark
from edgehsi.runtime.loop import Runner
from edgehsi.sinks.base import Report, Sink

_LINE_TIMEOUT_S = 10
_GLANCE_LINES = 4  # to see where the shutter is
_SHUTTER_ATTEMPTS = 3


class Averaged(NamedTuple):
    """The lines of a dark or white."""

    statistics: LineStatistics
    has_shutter: bool
    is_in_doubt: bool = False
    """Whether there is a shutter, and nothing has shown that it closed for this dark."""


class LineAverage(Sink):
    """A sink that averages the next `lines` raw lines that were acquired from `since_ns` on.

    `done` is set when `statistics` has them all, or when the run ends.
    """

    def __init__(self, source: SourceInfo, lines: int, since_ns: int) -> None:
        self.done = threading.Event()
        self.statistics = LineStatistics(source.bands.count, source.samples)
        self._wanted = lines
        self._since_ns = since_ns

    def raw(self, line: Line) -> None:
        if self.statistics.lines < self._wanted and line.stamp.clock_ns >= self._since_ns:
            self.statistics.add(line.data)
            if self.statistics.lines == self._wanted:
                self.done.set()

    def end(self, report: Report, keep: bool) -> None:
        self.done.set()


class Averaging:
    """Takes lines from a run, on any thread but the engine's. Raises EdgehsiError if they stop coming."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner

    def set_shutter(self, closed: bool) -> bool:
        """Close or open the source's shutter. Return False if it has none."""
        return self._runner.feed.with_source(
            lambda source: isinstance(source, HasShutter) and source.set_shutter(closed)
        )

    def white(self, lines: int) -> Averaged:
        """Average the next lines, with the shutter open."""
        has_shutter = self.set_shutter(closed=False)
        return Averaged(self._average(lines, "white"), has_shutter)

    def dark(self, lines: int, in_use: References) -> Averaged:
        """Average the next lines behind the shutter, if there is one, and open it again.

        No camera tells where its shutter is, so the picture must show it: by getting darker, or by being as dark as the
        dark `in_use`. A shutter that does not move is tried again.
        """
        if not self._runner.feed.with_source(lambda source: isinstance(source, HasShutter)):
            return Averaged(self._average(lines, "dark"), has_shutter=False)

        exposure_us = self._runner.feed.info.exposure_us
        can_compare = in_use.dark is not None and in_use.white is not None and not in_use.exposure_mismatch(exposure_us)
        for _ in range(_SHUTTER_ATTEMPTS):
            before = self._average(_GLANCE_LINES, "dark")
            if not self.set_shutter(closed=True):
                return Averaged(self._average(lines, "dark"), has_shutter=False)
            try:
                dark = self._average(lines, "dark")
            finally:
                self.set_shutter(closed=False)
            if has_gone_dark(before.mean, dark.mean):
                self._make_sure_it_is_open(dark)
                return Averaged(dark, has_shutter=True)
            if can_compare and is_as_dark_as_last(dark.mean, in_use):  # there is no light to shut out
                return Averaged(dark, has_shutter=True)
        return Averaged(dark, has_shutter=True, is_in_doubt=True)

    def _make_sure_it_is_open(self, dark: LineStatistics) -> None:
        """Tell the shutter again while the picture stays dark. If that fails, supervision finds no light."""
        for _ in range(_SHUTTER_ATTEMPTS - 1):
            if has_gone_dark(self._average(_GLANCE_LINES, "dark").mean, dark.mean):
                return
            self.set_shutter(closed=False)

    def _average(self, lines: int, kind: str) -> LineStatistics:
        runner = self._runner
        average = LineAverage(runner.feed.info, lines, clock_ns())
        statistics = average.statistics
        runner.calls.ask(lambda: runner.attach(average))
        try:
            # The timeout is for each line, so the wait goes on for as long as lines keep coming.
            taken = 0
            timeout_s = _LINE_TIMEOUT_S + 2 / (runner.feed.info.rate_hz or 1)
            while not average.done.wait(timeout_s) and statistics.lines > taken:
                taken = statistics.lines
        finally:
            runner.calls.ask(lambda: runner.detach(average))
        if statistics.lines < lines:
            health = runner.feed.camera_health
            cure = " ".join(health.alarms() if health else []) or "Check the source."
            raise EdgehsiError(f"Only {statistics.lines} of {lines} lines came for the {kind} reference. {cure}")
        return statistics
