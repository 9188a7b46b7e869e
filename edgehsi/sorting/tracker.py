"""Following objects across lines. Memory depends on the width of a line, never on the length of the belt."""

from collections.abc import Iterator, Sequence

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.classes import ClassInfo
from edgehsi.core.limits import MAX_LABEL
from edgehsi.sinks.batch import Batch
from edgehsi.sorting import components as kernel
from edgehsi.sorting.objects import BeltObject, ObjectSettings
from edgehsi.sorting.rules import decide, parse_rule

HOLD_FOR_EVER = 1 << 40
_NO_LINES = Batch([], np.zeros((1, 0), np.uint16), np.zeros((1, 0), np.uint8))


class Tracker:
    """Joins the foreground pixels of successive lines into objects, and decides what each is.

    It owns the arrays of the kernel in `components`, where they are explained. `lane_of_sample` is (samples,), with -1
    where there is no lane; without it, objects have no spans. `ended` is how many ids earlier trackers have used.
    The `ignored` samples are never foreground.
    """

    def __init__(
        self,
        settings: ObjectSettings,
        classes: Sequence[ClassInfo],
        samples: int,
        lane_of_sample: Array | None = None,
        ended: int = 0,
        ignored: slice | None = None,
    ) -> None:
        self.ended = ended
        """The id of the last object that ended."""
        self._track = kernel.compiled_track()
        self._bridge_lines = settings.bridge_lines
        self._rules = [parse_rule(text) for text in settings.rules]

        # Labels that share a name are counted as one class.
        foreground = settings.foreground_of(classes) if classes else []
        self._names = list(dict.fromkeys(each.name for each in foreground))
        columns = {name: column for column, name in enumerate(self._names)}
        class_of_label = np.full(MAX_LABEL + 1, -1, np.int32)
        for each in foreground:
            class_of_label[each.label] = columns[each.name]

        lanes = np.full(samples, -1, np.int32) if lane_of_sample is None else lane_of_sample.astype(np.int32)
        lane_count = int(lanes.max()) + 1
        if ignored is not None:
            lanes[ignored] = kernel.IGNORED

        self._state = np.zeros(kernel.STATE_SIZE, np.int64)
        self._state[kernel.CLASSES] = len(self._names)
        self._state[kernel.LANES] = lane_count
        self._state[kernel.REACH] = 1 if settings.connectivity == 8 else 0
        self._state[kernel.MIN_AREA] = settings.min_area
        self._state[kernel.MAX_LINES] = settings.max_lines
        self._state[kernel.SPLIT] = settings.split

        max_runs = samples if settings.split else (samples + 1) // 2
        slot_count = 2 * max_runs  # an object for each run of the line before, and a new one for each of this line
        column_count = kernel.COUNTS + len(self._names) + 2 * lane_count
        table, self._done = np.zeros((2, slot_count, column_count), np.int64)
        slots = np.arange(slot_count, dtype=np.int64)
        runs = np.zeros((2, max_runs, kernel.RUN_SIZE), np.int64)
        self._arrays = kernel.Arrays(class_of_label, lanes, table, slots, runs, self._state, self._done)

        self._next_line: int | None = None
        """The line that follows if none is lost. None at the start and after a cut."""
        self.cut()  # which also sets the frontier

    @property
    def frontier(self) -> float:
        """The position, in lines, before which no unreported span of an open object begins. Huge if there is none."""
        return float(self._state.item(kernel.FRONTIER)) / 2

    def push(self, batch: Batch, hold_lines: int = HOLD_FOR_EVER) -> Iterator[tuple[int, list[BeltObject]]]:
        """Take in a batch of results. For each of its lines that ends or cuts objects, yield its row and the objects.

        Among them is a partial report on each open object whose spans have waited for `hold_lines`. Line numbers that
        were skipped count as lost lines, and more of them than `bridge_lines` cut every open object first. The batch
        is taken in only as far as the iterator is.
        """
        first_line = batch.results[0].stamp.number
        rows = len(batch.results)
        lost = 0 if self._next_line is None else first_line - self._next_line
        if lost > self._bridge_lines:
            yield 0, self.cut()
            lost = 0
        self._next_line = first_line + rows

        row = 0
        while row < rows:
            found = self._call_kernel(kernel.ADVANCE, batch, row, rows, first_line + row, lost, hold_lines)
            row = self._state.item(kernel.NEXT_ROW)
            lost = 0
            if found:
                yield row - 1, found

    def cut(self) -> list[BeltObject]:
        """End every open object, and return those that are large enough."""
        self._next_line = None
        return self._call_kernel(kernel.CUT_ALL, _NO_LINES, 0, 1, 0, 0, HOLD_FOR_EVER)

    def release(self) -> list[BeltObject]:
        """Return a partial report on every open object that is large enough, if there are lanes. They stay open."""
        return self._call_kernel(kernel.RELEASE_ALL, _NO_LINES, 0, 1, 0, 0, HOLD_FOR_EVER)

    def _call_kernel(
        self, action: int, batch: Batch, row: int, stop_row: int, line: int, lost: int, hold_lines: int
    ) -> list[BeltObject]:
        count = self._track(batch.labels, batch.flags, self._arrays, action, row, stop_row, line, lost, hold_lines)
        return [self._describe(values) for values in self._done[:count].tolist()] if count else []

    def _describe(self, row: list[int]) -> BeltObject:
        """Turn a row that the kernel reported into an object, which gets the next id if it has ended."""
        summary = row[kernel.FATE : kernel.SERIAL]
        fate, area, first_line, last_line, first_sample, last_sample, line_sum, sample_sum = summary
        edges = kernel.COUNTS + len(self._names)
        pixels = {name: count for name, count in zip(self._names, row[kernel.COUNTS : edges], strict=True) if count}

        spans = []
        for lane in range(row[kernel.FIRST_LANE], row[kernel.STOP_LANE]):
            entry_edge = row[edges + 2 * lane]
            if entry_edge != kernel.NOWHERE:
                exit_edge = row[edges + 2 * lane + 1]
                spans.append((lane, entry_edge / 2, exit_edge / 2))  # from half lines to lines

        object_id = 0
        if fate != kernel.PART:
            self.ended += 1
            object_id = self.ended
        return BeltObject(
            id=object_id,
            first_line=first_line,
            last_line=last_line,
            first_sample=first_sample,
            last_sample=last_sample,
            centroid_line=line_sum / area,
            centroid_sample=sample_sum / area,
            area=area,
            decision=decide(self._rules, pixels, area),
            cut=fate != kernel.WHOLE,
            pixels=pixels,
            serial=row[kernel.SERIAL],
            spans=spans,
        )
