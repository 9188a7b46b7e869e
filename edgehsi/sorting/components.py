"""The compiled kernel that finds connected components, one line at a time, in arrays of fixed size.

A *run* is a stretch of neighbouring foreground samples in one line. Each run joins the objects of the runs that it
touches in the line before, merging them if there are several, or else opens a new object. An object that gets no run
in a line has ended. If objects are split, a run is of one class, and joins only runs of that class.

`Tracker` allocates the arrays, and keeps them from call to call:

`class_of_label`, (labels,)
    The index of each label among the foreground classes, or -1 for background.

`lane_of_sample`, (samples,)
    The lane of each sample, -1 where there is none, or IGNORED for a sample that is never foreground.

`table`, (slots, columns)
    One row for each open object. The index of a row is its *slot*.

        | PARENT ... STOP_LANE | pixels of class 0, 1, ... | entry, exit of lane 0 | entry, exit of lane 1 | ...
        0                      COUNTS                      edges = COUNTS + classes

    An entry and an exit are the *edges*, along the belt, of the object's stretch in that lane that has not been
    reported yet. They are NOWHERE and -NOWHERE if there is none. Edges are in half lines, so that they are whole
    numbers: line n reaches from 2n - 1 to 2n + 1.

`slots`, (slots,)
    Every slot once: first the `state[OPEN]` that are in use, then the free ones.

`runs`, (2, most runs in a line, RUN_SIZE)
    The start, stop (exclusive), slot and first class of each run, from left to right. `runs[state[SIDE]]` holds the
    line before, and the other half is filled with this line. Then the two change roles.

`state`, (STATE_SIZE,)
    The settings, and the numbers that are carried from one call to the next.

`done`, shaped like `table`
    The output: copies of the rows that this call reports, which are valid until the next call.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from numba import types
from numba.extending import register_jitable

from edgehsi.core.arrays import Array
from edgehsi.core.jit import compile_short_function
from edgehsi.core.line import Flag

# The first columns of `table` and `done`.
PARENT = 0  # for union-find: its own slot, the slot that it was merged into, or -1 once it has ended
FATE = 1  # why it is reported: WHOLE, CUT or PART
AREA = 2
FIRST_LINE = 3
LAST_LINE = 4
FIRST_SAMPLE = 5
LAST_SAMPLE = 6
LINE_SUM = 7  # this and the next are summed over its pixels, for the centroid
SAMPLE_SUM = 8
SERIAL = 9  # how many objects were opened before it
HELD_FROM = 10  # the edge at which its unreported stretch begins, or NOWHERE
FIRST_LANE = 11  # this and the next are the range of lanes that have edges, and are set only in `done`
STOP_LANE = 12
COUNTS = 13

# Fates.
WHOLE = 0  # it has ended of itself
CUT = 1  # it was ended here, and may go on
PART = 2  # it stays open, and this is a partial report

# The actions of `track`.
ADVANCE = 0  # take in lines
CUT_ALL = 1  # end every open object
RELEASE_ALL = 2  # give a partial report on every open object, if there are lanes

# The columns of `runs`.
RUN_START = 0
RUN_STOP = 1
RUN_SLOT = 2
RUN_CLASS = 3
RUN_SIZE = 4

# The entries of `state`. The first six are settings.
CLASSES = 0  # how many foreground classes there are
LANES = 1  # how many lanes there are, or 0 without ejection
REACH = 2  # 1 if runs that meet at a corner are connected, otherwise 0
MIN_AREA = 3
MAX_LINES = 4
SPLIT = 5  # 1 if pixels of different classes are never joined, otherwise 0
OPEN = 6  # how many objects are open
OPENED = 7  # how many have ever been
RUNS = 8  # how many runs the line before has
SIDE = 9  # which half of `runs` holds them
FRONTIER = 10  # the lowest HELD_FROM of the open objects
NEXT_ROW = 11  # the first row of a batch that `track` has not taken in
STATE_SIZE = 12

NOWHERE = 1 << 62
IGNORED = -2

# Pixels with these flags are never foreground, even where label 0 is.
_UNSEEN = int(Flag.DEAD | Flag.MASKED | Flag.EMPTY)


class Arrays(NamedTuple):
    """All that the kernel keeps from call to call, as the module's docstring describes it."""

    class_of_label: Array
    lane_of_sample: Array
    table: Array
    slots: Array
    runs: Array
    state: Array
    done: Array


@register_jitable  # type: ignore[untyped-decorator]
def _root(table: Array, slot: int) -> int:
    """Return the slot of the object that this one has been merged into, shortening the path on the way."""
    while table[slot, PARENT] != slot:
        table[slot, PARENT] = table[table[slot, PARENT], PARENT]
        slot = table[slot, PARENT]
    return slot


@register_jitable  # type: ignore[untyped-decorator]
def _forget_edges(row: Array, edges: int) -> None:
    """Leave an object with no unreported stretch in any lane."""
    row[HELD_FROM] = NOWHERE
    for column in range(edges, len(row), 2):
        row[column] = NOWHERE
        row[column + 1] = -NOWHERE


@register_jitable  # type: ignore[untyped-decorator]
def _absorb(row: Array, other: Array, edges: int) -> None:
    """Merge the object `other` into `row`. The caller sets LAST_LINE, as it adds the run that joins them."""
    other[PARENT] = row[PARENT]
    for column in (AREA, LINE_SUM, SAMPLE_SUM):
        row[column] += other[column]
    for column in (FIRST_LINE, FIRST_SAMPLE, SERIAL, HELD_FROM):
        row[column] = min(row[column], other[column])
    row[LAST_SAMPLE] = max(row[LAST_SAMPLE], other[LAST_SAMPLE])
    for column in range(COUNTS, edges):
        row[column] += other[column]
    for column in range(edges, len(row), 2):
        row[column] = min(row[column], other[column])
        row[column + 1] = max(row[column + 1], other[column + 1])


@register_jitable  # type: ignore[untyped-decorator]
def _report(row: Array, fate: int, edges: int, out: Array) -> None:
    """Copy an object to a row of `done`, with its fate and the range of its lanes."""
    for column in range(len(row)):
        out[column] = row[column]
    out[FATE] = fate
    lanes = (len(row) - edges) // 2
    out[FIRST_LANE] = lanes
    out[STOP_LANE] = 0
    for lane in range(lanes):
        if row[edges + 2 * lane] != NOWHERE:
            out[FIRST_LANE] = min(out[FIRST_LANE], lane)
            out[STOP_LANE] = lane + 1


@register_jitable  # type: ignore[untyped-decorator]
def _track_line(
    labels: Array,
    flags: Array,
    arrays: Arrays,
    action: int,
    line: int,
    lost: int,
    hold_lines: int,
) -> int:
    """Carry out one action, and return how many rows of `done` were filled.

    `labels` and `flags` are the result of line number `line`, and only ADVANCE reads them. `lost` lines came just
    before it, and each side of that gap claims half of them. If there are lanes, an open object gets a partial report
    when its unreported stretch is `hold_lines` long. An object below the least area is never reported.
    """
    class_of_label, lane_of_sample, table, slots, runs, state, done = arrays
    edges = COUNTS + state[CLASSES]
    reach = state[REACH]
    splits = state[SPLIT] == 1
    open_count = state[OPEN]
    above = runs[state[SIDE]]
    here = runs[1 - state[SIDE]]
    run_count = 0

    if action == ADVANCE:
        # Exits that touch a gap move to its middle, which is also where this line's entries are.
        if lost:
            gap_start = 2 * (line - lost) - 1
            for at in range(open_count):
                for column in range(edges + 1, table.shape[1], 2):
                    if table[slots[at], column] == gap_start:
                        table[slots[at], column] += lost
        entry_edge = 2 * line - 1 - lost
        exit_edge = 2 * line + 1

        sample = 0
        neighbour = 0  # the first run above that is not wholly to the left of the present one
        while sample < len(labels):
            # Find the next run, from `start` up to `sample`.
            start = sample
            while sample < len(labels) and class_of_label[labels[sample]] >= 0 and not flags[sample] & _UNSEEN:
                if lane_of_sample[sample] == IGNORED:
                    break
                if splits and class_of_label[labels[sample]] != class_of_label[labels[start]]:
                    break
                sample += 1
            if sample == start:
                sample += 1
                continue
            first_class = class_of_label[labels[start]]

            # Merge the objects that it touches in the line above.
            while neighbour < state[RUNS] and above[neighbour, RUN_STOP] + reach <= start:
                neighbour += 1
            slot = -1
            for at in range(neighbour, state[RUNS]):
                if above[at, RUN_START] >= sample + reach:
                    break
                if splits and above[at, RUN_CLASS] != first_class:
                    continue
                other = _root(table, above[at, RUN_SLOT])
                if slot < 0:
                    slot = other
                elif other != slot:
                    _absorb(table[slot], table[other], edges)

            # If it touches none, it opens a new one.
            if slot < 0:
                slot = slots[open_count]
                open_count += 1
                for column in range(edges):
                    table[slot, column] = 0
                table[slot, PARENT] = slot
                table[slot, FIRST_LINE] = line
                table[slot, FIRST_SAMPLE] = start
                table[slot, SERIAL] = state[OPENED]
                state[OPENED] += 1
                _forget_edges(table[slot], edges)

            # Add its pixels to the object.
            row = table[slot]
            length = sample - start
            row[AREA] += length
            row[LINE_SUM] += length * line
            row[SAMPLE_SUM] += length * (start + sample - 1) // 2
            row[FIRST_SAMPLE] = min(row[FIRST_SAMPLE], start)
            row[LAST_SAMPLE] = max(row[LAST_SAMPLE], sample - 1)
            row[LAST_LINE] = line
            row[HELD_FROM] = min(row[HELD_FROM], entry_edge)
            for at in range(start, sample):
                row[COUNTS + class_of_label[labels[at]]] += 1
                if lane_of_sample[at] >= 0:
                    column = edges + 2 * lane_of_sample[at]
                    row[column] = min(row[column], entry_edge)
                    row[column + 1] = exit_edge

            here[run_count, RUN_START] = start
            here[run_count, RUN_STOP] = sample
            here[run_count, RUN_SLOT] = slot
            here[run_count, RUN_CLASS] = first_class
            run_count += 1

        # The slots of merged objects are about to be freed, so no run may still point to one.
        for at in range(run_count):
            here[at, RUN_SLOT] = _root(table, here[at, RUN_SLOT])

    # Report the objects that have ended or are due, and gather those that stay open at the front of `slots`.
    filled = 0
    still_open = 0
    frontier = NOWHERE
    for at in range(open_count):
        slot = slots[at]
        row = table[slot]
        if row[PARENT] != slot:  # merged into another
            continue

        fate = PART
        if action == ADVANCE and row[LAST_LINE] != line:
            fate = WHOLE
        elif action == CUT_ALL or row[LAST_LINE] - row[FIRST_LINE] + 1 >= state[MAX_LINES]:
            fate = CUT

        held_half_lines = 2 * line + 1 - row[HELD_FROM]
        is_due = state[LANES] > 0 and (action == RELEASE_ALL or held_half_lines >= 2 * hold_lines)
        if (fate != PART or is_due) and row[AREA] >= state[MIN_AREA]:
            _report(row, fate, edges, done[filled])
            filled += 1

        if fate == PART:
            if is_due:
                _forget_edges(row, edges)
            frontier = min(frontier, row[HELD_FROM])
            slots[at], slots[still_open] = slots[still_open], slot
            still_open += 1
        else:
            row[PARENT] = -1
    state[OPEN] = still_open
    state[FRONTIER] = frontier

    # This line becomes the line above. Runs of cut objects are left out, so that what follows starts a new object.
    if action != RELEASE_ALL:
        kept_runs = 0
        for at in range(run_count):
            if table[here[at, RUN_SLOT], PARENT] >= 0:
                for column in range(RUN_SIZE):
                    here[kept_runs, column] = here[at, column]
                kept_runs += 1
        state[RUNS] = kept_runs
        state[SIDE] = 1 - state[SIDE]
    return filled


def track(
    labels: Array,
    flags: Array,
    arrays: Arrays,
    action: int,
    row: int,
    stop_row: int,
    line: int,
    lost: int,
    hold_lines: int,
) -> int:
    """Do `_track_line` for the rows of a batch from `row` on, until one has something to report, and return its count.

    `labels` and `flags` are (rows, samples). `line` and `lost` belong to the first of these rows. `state[NEXT_ROW]`
    tells where to go on.
    """
    filled = 0
    while row < stop_row and not filled:
        filled = _track_line(labels[row], flags[row], arrays, action, line, lost, hold_lines)
        row += 1
        line += 1
        lost = 0
    arrays.state[NEXT_ROW] = row
    return filled


@cache
def compiled_track() -> Callable[..., int]:
    """Return `track` as machine code, which the first call compiles or loads from the kernel cache."""
    int64 = types.int64
    lookup = types.int32[::1]
    tables = (lookup, lookup, int64[:, ::1], int64[::1], int64[:, :, ::1], int64[::1], int64[:, ::1])
    signature = int64(
        types.uint16[:, ::1],  # labels
        types.uint8[:, ::1],  # flags
        types.NamedTuple(tables, Arrays),
        int64,  # action
        int64,  # row
        int64,  # stop_row
        int64,  # line
        int64,  # lost
        int64,  # hold_lines
    )
    kernel: Callable[..., int] = compile_short_function(track, signature)
    return kernel
