"""Following objects across lines. Memory depends on the width of a line, never on the length of the belt."""

from collections.abc import Sequence

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.classes import ClassInfo
from edgehsi.core.limits import MAX_LABEL
from edgehsi.core.line import LineResult
from edgehsi.sorting import components as kernel
from edgehsi.sorting.objects import BeltObject, ObjectSettings
from edgehsi.sorting.rules import decide, parse_rule

_NEVER = 1 << 40
_NO_LINE = LineResult.empty(0)


class Tracker:
    """`lane_of_sample` has -1 where there is no lane. `ended` is how many ids earlier trackers have used."""

    def __init__(
        self,
        settings: ObjectSettings,
        classes: Sequence[ClassInfo],
        samples: int,
        lane_of_sample: Array | None = None,
        ended: int = 0,
    ) -> None:
        self.ended = ended
        self._track = kernel.compiled_track()
        self._bridge_lines = settings.bridge_lines
        self._rules = [parse_rule(text) for text in settings.rules]
        foreground = settings.foreground_of(classes) if classes else []
        self._names = list(dict.fromkeys(each.name for each in foreground))
        columns = {name: column for column, name in enumerate(self._names)}
        class_of_label = np.full(MAX_LABEL + 1, -1, np.int32)
        for each in foreground:
            class_of_label[each.label] = columns[each.name]
        lanes = np.full(samples, -1, np.int32) if lane_of_sample is None else lane_of_sample.astype(np.int32)
        self._lanes = int(lanes.max()) + 1
        self._state = np.zeros(kernel.STATE_SIZE, np.int64)
        reach = int(settings.connectivity == 8)
        self._state[: kernel.OPEN] = len(self._names), self._lanes, reach, settings.min_area, settings.max_lines
        max_runs = (samples + 1) // 2
        table, self._done = np.zeros((2, 2 * max_runs, kernel.COUNTS + len(self._names) + 2 * self._lanes), np.int64)
        slots = np.arange(2 * max_runs, dtype=np.int64)
        runs = np.zeros((2, max_runs, 3), np.int64)
        self._arrays = (class_of_label, lanes, table, slots, runs, self._state, self._done)
        self._next_line: int | None = None
        self.cut()

    @property
    def frontier(self) -> float:
        """No span that is still to be told of an open object begins before this line."""
        return float(self._state.item(kernel.FRONTIER)) / 2

    def push(self, line: int, result: LineResult, hold_lines: int = _NEVER) -> list[BeltObject]:
        """The objects that ended before this line, and a look at each whose spans have waited for `hold_lines`."""
        lost = 0 if self._next_line is None else line - self._next_line
        found: list[BeltObject] = []
        if lost > self._bridge_lines:
            found = self.cut()
            lost = 0
        self._next_line = line + 1
        return found + self._run(result, kernel.ADVANCE, line, lost, hold_lines)

    def cut(self) -> list[BeltObject]:
        """End every open object."""
        self._next_line = None
        return self._run(_NO_LINE, kernel.CUT_ALL, 0, 0, _NEVER)

    def release(self) -> list[BeltObject]:
        """A look at every open object, which stays open."""
        return self._run(_NO_LINE, kernel.RELEASE_ALL, 0, 0, _NEVER)

    def _run(self, result: LineResult, action: int, line: int, lost: int, hold_lines: int) -> list[BeltObject]:
        count = self._track(result.labels, result.flags, *self._arrays, action, line, lost, hold_lines)
        return [self._describe(row) for row in self._done[:count].tolist()] if count else []

    def _describe(self, row: list[int]) -> BeltObject:
        fate, area, first_line, last_line, first_sample, last_sample, line_sum, sample_sum = row[
            kernel.FATE : kernel.HELD_FROM
        ]
        edges = kernel.COUNTS + len(self._names)
        pixels = {name: count for name, count in zip(self._names, row[kernel.COUNTS : edges], strict=True) if count}
        spans = [
            (lane, entry / 2, row[edges + 2 * lane + 1] / 2)
            for lane, entry in enumerate(row[edges::2])
            if entry != kernel.NOWHERE
        ]
        self.ended += fate != kernel.PART
        return BeltObject(
            0 if fate == kernel.PART else self.ended,
            *(first_line, last_line, first_sample, last_sample, line_sum / area, sample_sum / area, area),
            decide(self._rules, pixels, area),
            fate != kernel.WHOLE,
            pixels,
            spans,
        )
