"""The smoothing steps `majority` and `mrf`, compiled to run a line at a time.

They work on choices: a class's position, one past the last for a rejected pixel, or -1 for one that takes no part. The
steps' `smooth` methods are the reference implementations.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types

from edgehsi.core.arrays import Array, Floats32, Labels
from edgehsi.core.jit import compile_function
from edgehsi.core.line import Flag, LineResult
from edgehsi.steps.base import Smoothing
from edgehsi.steps.majority import Majority
from edgehsi.steps.mrf import MarkovField

_REJECTED = int(Flag.REJECTED)


class Smoother:
    """Runs all of a model's smoothing steps on a stream. `labels` holds the label of each class.

    The first `scored_classes` of them have class scores.

    For each line, the caller fills the buffers from `incoming`, and then calls `advance`. The steps become a row of
    passes. Each pass takes a line of choices, and overwrites it with the smoothed choices of the line `delay` earlier.
    """

    def __init__(self, steps: Sequence[Smoothing], labels: Labels, scored_classes: int, samples: int) -> None:
        self._labels = labels
        self._kernels = compiled_smoothers()
        lines = sum(step.delay_lines for step in steps) + 1
        needs_class_scores = any(isinstance(step, MarkovField) for step in steps)
        classes = scored_classes if needs_class_scores else 0

        # Two rings hold the lines that wait. Those from before the start are masked, and so take no part.
        self._results = [LineResult.empty(samples) for _ in range(lines)]
        for result in self._results:
            result.flags[:] = Flag.MASKED
        self._class_scores = list(np.zeros((lines, classes, samples), np.float32))
        self._choices = np.empty(samples, np.int16)
        self._count = 0

        self._passes: list[_Vote | _Sweep] = []
        for step in steps:
            if isinstance(step, MarkovField):
                self._passes += [_Sweep(step, samples) for _ in range(step.sweeps)]
            else:
                assert isinstance(step, Majority)
                self._passes.append(_Vote(step, len(labels), samples))

    def incoming(self) -> tuple[LineResult, Floats32]:
        """Return the buffers for the next line: its result, and its (classes, samples) class scores.

        The result's `labels` must be filled with class positions. The class scores have no rows if no step uses them.
        """
        slot = self._count % len(self._results)
        return self._results[slot], self._class_scores[slot]

    def advance(self) -> LineResult:
        """Take in the line that was filled, and return the smoothed result of an earlier one, with real labels.

        It is earlier by the sum of the steps' delays, and is valid until the next line is filled in.
        """
        line = self._count
        lines = len(self._results)
        result = self._results[line % lines]
        self._kernels.to_choices(result.labels, result.flags, len(self._labels), self._choices)
        for each in self._passes:
            line -= each.delay
            each.push(self._choices, self._count, self._class_scores[line % lines])
        self._count += 1
        result = self._results[line % lines]
        self._kernels.from_choices(self._choices, self._labels, result.labels, result.flags)
        return result


class _Vote:
    """The one pass of a `majority` step."""

    def __init__(self, step: Majority, classes: int, samples: int) -> None:
        self.delay = step.delay_lines
        self._kernel = compiled_smoothers().vote
        self._ring = np.full((step.size, samples), -1, np.int16)
        self._columns = np.zeros((classes + 1, samples + step.size), np.int16)
        self._totals = np.zeros(classes + 1, np.int64)
        self._scratch = np.zeros((2, samples), np.int16)

    def push(self, choices: Array, count: int, class_scores: Floats32) -> None:
        self._kernel(choices, self._ring, count % len(self._ring), self._columns, self._totals, self._scratch)


class _Sweep:
    """One pass of an `mrf` step, which has one for each of its sweeps."""

    delay = 1

    def __init__(self, step: MarkovField, samples: int) -> None:
        self._bonus = step.bonus
        self._in_turn = step.in_turn is not None
        self._kernel = compiled_smoothers().sweep
        self._ring = np.full((3, samples + 2), -1, np.int16)
        self._best = np.zeros(samples, np.float32)

    def push(self, choices: Array, count: int, class_scores: Floats32) -> None:
        self._kernel(choices, self._ring, count % 3, class_scores, self._bonus, self._in_turn, self._best)


def _to_choices(positions: Array, flags: Array, classes: int, choices: Array) -> None:
    """Fill `choices` from a line's class positions and flags."""
    for sample in range(len(choices)):
        if flags[sample] == 0:
            choices[sample] = positions[sample]
        elif flags[sample] == _REJECTED:
            choices[sample] = classes
        else:
            choices[sample] = -1


def _from_choices(choices: Array, class_labels: Array, labels: Array, flags: Array) -> None:
    """Fill `labels` from the choices, and set or clear the rejected flag of the pixels that took part."""
    for sample in range(len(choices)):
        choice = choices[sample]
        labels[sample] = class_labels[choice] if 0 <= choice < len(class_labels) else 0
        if choice >= 0:
            flags[sample] = _REJECTED if choice == len(class_labels) else 0


def _vote(choices: Array, ring: Array, newest: int, columns: Array, totals: Array, scratch: Array) -> None:
    """Add a line of choices to the window, and overwrite it with the majorities for the window's centre line.

    `ring` holds the window's lines. `columns` counts each choice in each column of the window, with zeros on either
    side. `totals` counts each in all the columns, so that absent classes cost nothing.
    """
    size, samples = ring.shape

    # The new line takes the place of the oldest, in the ring and in the counts.
    for sample in range(samples):
        leaving = ring[newest, sample]
        coming = choices[sample]
        if leaving != coming:
            ring[newest, sample] = coming
            if leaving >= 0:
                columns[leaving, sample + size // 2] -= 1
                totals[leaving] -= 1
            if coming >= 0:
                columns[coming, sample + size // 2] += 1
                totals[coming] += 1

    # Votes are doubled, so that a pixel's own choice can have half a vote more in whole numbers.
    centre = ring[newest - size // 2]
    best = scratch[0]
    votes = scratch[1]
    for sample in range(samples):
        best[sample] = 0
        choices[sample] = -1
    for choice in range(len(totals)):
        if totals[choice]:
            for sample in range(samples):
                votes[sample] = centre[sample] == choice  # half a vote, which settles ties
            for shift in range(size):
                shifted = columns[choice, shift:]
                for sample in range(samples):
                    votes[sample] += 2 * shifted[sample]
            for sample in range(samples):
                wins = (votes[sample] > best[sample]) & (centre[sample] >= 0)
                choices[sample] = choice if wins else choices[sample]
                best[sample] = max(votes[sample], best[sample])


def _sweep(
    choices: Array, ring: Array, newest: int, class_scores: Array, bonus: float, in_turn: bool, best: Array
) -> None:
    """Add a line of choices to the ring, and overwrite it with the new choices of the line before.

    `ring` holds three lines, with a spare sample at either end, and `class_scores` are the middle one's. A pixel takes
    the class with the best score, after `bonus` is added for each of its eight neighbours that has that class.
    With `in_turn`, the even samples and then the odd ones go back into the ring, where their neighbours see them.
    """
    classes, samples = class_scores.shape
    below = ring[newest]
    here = ring[newest - 1]
    above = ring[newest - 2]
    for sample in range(samples):
        below[sample + 1] = choices[sample]

    # Each turn works out every sample, since whole vectors are quicker than every other lane.
    for turn in range(2 if in_turn else 1):
        for sample in range(samples):
            choices[sample] = here[sample + 1]
            best[sample] = -np.inf
        for choice in range(classes):
            for sample in range(samples):
                alike = (above[sample] == choice) + (above[sample + 1] == choice) + (above[sample + 2] == choice)
                alike += (below[sample] == choice) + (below[sample + 1] == choice) + (below[sample + 2] == choice)
                alike += (here[sample] == choice) + (here[sample + 2] == choice)
                value = class_scores[choice, sample] + bonus * np.float32(alike)
                wins = (value > best[sample]) & (here[sample + 1] >= 0) & (here[sample + 1] < classes)
                choices[sample] = choice if wins else choices[sample]
                best[sample] = value if wins else best[sample]
        if in_turn:
            for sample in range(turn, samples, 2):
                here[sample + 1] = choices[sample]
    if in_turn:
        for sample in range(samples):
            choices[sample] = here[sample + 1]


class _Kernels(NamedTuple):
    to_choices: Any
    from_choices: Any
    vote: Any
    sweep: Any


@cache
def compiled_smoothers() -> _Kernels:
    """Compile the kernels on the first call, or load them from the cache on disk."""
    line = types.int16[::1]
    lines = types.int16[:, ::1]
    labels = types.uint16[::1]
    flags = types.uint8[::1]
    integer = types.int64
    real = types.float32
    return _Kernels(
        compile_function(_to_choices, types.void(labels, flags, integer, line)),
        compile_function(_from_choices, types.void(line, labels, labels, flags)),
        compile_function(_vote, types.void(line, lines, integer, lines, integer[::1], lines)),
        compile_function(_sweep, types.void(line, lines, integer, real[:, ::1], real, types.boolean, real[::1])),
    )
