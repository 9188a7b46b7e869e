"""Connected components over runs of foreground, one line at a time, in arrays of fixed size.

An open object is a row of `table`: the columns named here, a pixel count for each class, and then the edges along
the belt at which it enters and leaves each lane. Edges are in half lines, so line n reaches from 2n - 1 to 2n + 1.
"""

from collections.abc import Callable
from functools import cache

from numba import types
from numba.extending import register_jitable

from edgehsi.core.arrays import Array
from edgehsi.core.jit import compile_function
from edgehsi.core.line import Flag

PARENT, FATE, AREA, FIRST_LINE, LAST_LINE, FIRST_SAMPLE, LAST_SAMPLE, LINE_SUM, SAMPLE_SUM, HELD_FROM, COUNTS = range(
    11
)
WHOLE, CUT, PART = range(3)
"""Fates. A part is a look at an object that goes on."""
ADVANCE, CUT_ALL, RELEASE_ALL = range(3)
"""Actions."""
CLASSES, LANES, REACH, MIN_AREA, MAX_LINES, OPEN, RUNS, SIDE, FRONTIER, STATE_SIZE = range(10)
NOWHERE = 1 << 62

_UNSEEN = int(Flag.DEAD | Flag.MASKED | Flag.EMPTY)


@register_jitable  # type: ignore[untyped-decorator]
def _root(table: Array, slot: int) -> int:
    while table[slot, PARENT] != slot:
        table[slot, PARENT] = table[table[slot, PARENT], PARENT]
        slot = table[slot, PARENT]
    return slot


@register_jitable  # type: ignore[untyped-decorator]
def _forget_edges(row: Array, edges: int) -> None:
    row[HELD_FROM] = NOWHERE
    for column in range(edges, len(row), 2):
        row[column], row[column + 1] = NOWHERE, -NOWHERE


@register_jitable  # type: ignore[untyped-decorator]
def _absorb(row: Array, other: Array, edges: int) -> None:
    other[PARENT] = row[PARENT]
    for column in (AREA, LINE_SUM, SAMPLE_SUM):
        row[column] += other[column]
    for column in (FIRST_LINE, FIRST_SAMPLE, HELD_FROM):
        row[column] = min(row[column], other[column])
    row[LAST_SAMPLE] = max(row[LAST_SAMPLE], other[LAST_SAMPLE])
    for column in range(COUNTS, edges):
        row[column] += other[column]
    for column in range(edges, len(row), 2):
        row[column], row[column + 1] = min(row[column], other[column]), max(row[column + 1], other[column + 1])


def track(
    labels: Array,
    flags: Array,
    class_of_label: Array,
    lane_of_sample: Array,
    table: Array,
    slots: Array,
    runs: Array,
    state: Array,
    done: Array,
    action: int,
    line: int,
    lost: int,
    hold_lines: int,
) -> int:
    """Returns how many rows of `done` were filled.

    `slots` orders the rows of `table`, open ones first. `runs` is (2, runs, 3): the start, stop and slot of each run
    in the last line and in this one. `lost` lines came just before this one, and each side claims half of them.
    """
    edges = COUNTS + state[CLASSES]
    reach = state[REACH]
    opened = state[OPEN]
    above = runs[state[SIDE]]
    here = runs[1 - state[SIDE]]
    count = 0
    if action == ADVANCE:
        for at in range(opened if lost else 0):
            for column in range(edges + 1, table.shape[1], 2):
                if table[slots[at], column] == 2 * (line - lost) - 1:
                    table[slots[at], column] += lost
        sample = 0
        neighbour = 0
        entry = 2 * line - 1 - lost
        while sample < len(labels):
            start = sample
            while sample < len(labels) and class_of_label[labels[sample]] >= 0 and not flags[sample] & _UNSEEN:
                sample += 1
            if sample == start:
                sample += 1
                continue
            while neighbour < state[RUNS] and above[neighbour, 1] + reach <= start:
                neighbour += 1
            slot = -1
            for at in range(neighbour, state[RUNS]):
                if above[at, 0] >= sample + reach:
                    break
                other = _root(table, above[at, 2])
                if slot < 0:
                    slot = other
                elif other != slot:
                    _absorb(table[slot], table[other], edges)
            if slot < 0:
                slot = slots[opened]
                opened = opened + 1
                for column in range(edges):
                    table[slot, column] = 0
                table[slot, PARENT], table[slot, FIRST_LINE], table[slot, FIRST_SAMPLE] = slot, line, start
                _forget_edges(table[slot], edges)
            row = table[slot]
            row[AREA] += sample - start
            row[LINE_SUM] += (sample - start) * line
            row[SAMPLE_SUM] += (sample - start) * (start + sample - 1) // 2
            row[FIRST_SAMPLE], row[LAST_SAMPLE] = min(row[FIRST_SAMPLE], start), max(row[LAST_SAMPLE], sample - 1)
            row[LAST_LINE], row[HELD_FROM] = line, min(row[HELD_FROM], entry)
            for at in range(start, sample):
                row[COUNTS + class_of_label[labels[at]]] += 1
                if lane_of_sample[at] >= 0:
                    column = edges + 2 * lane_of_sample[at]
                    row[column], row[column + 1] = min(row[column], entry), 2 * line + 1
            here[count, 0], here[count, 1], here[count, 2] = start, sample, slot
            count += 1
        for at in range(count):
            here[at, 2] = _root(table, here[at, 2])

    filled = 0
    kept = 0
    frontier = NOWHERE
    for at in range(opened):
        slot = slots[at]
        row = table[slot]
        if row[PARENT] != slot:
            continue
        fate = PART
        if action == ADVANCE and row[LAST_LINE] != line:
            fate = WHOLE
        elif action == CUT_ALL or row[LAST_LINE] - row[FIRST_LINE] + 1 >= state[MAX_LINES]:
            fate = CUT
        is_due = state[LANES] > 0 and (action == RELEASE_ALL or 2 * line + 1 - row[HELD_FROM] >= 2 * hold_lines)
        if (fate != PART or is_due) and row[AREA] >= state[MIN_AREA]:
            row[FATE] = fate
            for column in range(len(row)):
                done[filled, column] = row[column]
            filled += 1
        if fate == PART:
            if is_due:
                _forget_edges(row, edges)
            frontier = min(frontier, row[HELD_FROM])
            slots[at], slots[kept] = slots[kept], slot
            kept += 1
        else:
            row[PARENT] = -1
    state[OPEN], state[FRONTIER] = kept, frontier

    if action != RELEASE_ALL:
        kept = 0
        for at in range(count):
            if table[here[at, 2], PARENT] >= 0:  # what follows a cut starts a new object
                here[kept, 0], here[kept, 1], here[kept, 2] = here[at, 0], here[at, 1], here[at, 2]
                kept += 1
        state[RUNS], state[SIDE] = kept, 1 - state[SIDE]
    return filled


@cache
def compiled_track() -> Callable[..., int]:
    whole = types.int64
    line = (types.Array(kind, 1, "C", readonly=True) for kind in (types.uint16, types.uint8))
    tables = (types.int32[::1], types.int32[::1], whole[:, ::1], whole[::1], whole[:, :, ::1], whole[::1])
    kernel: Callable[..., int] = compile_function(track, whole(*line, *tables, whole[:, ::1], *[whole] * 4))
    return kernel
