"""A line on its way in, and its result on the way out."""

import time
from dataclasses import dataclass
from enum import IntFlag, StrEnum

import numpy as np
from numpy.typing import NDArray

from edgehsi.core.arrays import Array, Floats32, Labels

clock_ns = time.perf_counter_ns
"""The clock for every age and deadline. It never steps, and is fine-grained on Windows too."""

_LABEL = np.dtype(np.uint16)
_SCORE = np.dtype(np.float32)
_FLAGS = np.dtype(np.uint8)


class Flag(IntFlag):
    """Why a pixel has label 0."""

    SATURATED = 1
    EMPTY = 2
    INVALID = 4
    DEAD = 8
    REJECTED = 16
    MASKED = 32


class Loss(StrEnum):
    """Why a line has no result."""

    MISSING = "missing"  # the source's counter skipped it
    CORRUPT = "corrupt"  # it came incomplete or damaged
    DISCONNECTED = "disconnected"  # the source was away; estimated from its line rate
    LATE = "late"  # it waited too long for the engine
    OVERFLOW = "overflow"  # the ring was full


@dataclass(slots=True)
class Stamp:
    number: int
    """Position in the stream, from 0. Lost lines take up numbers too."""
    t_ns: int
    """When it was acquired, in Unix time."""
    clock_ns: int
    """The same moment on `clock_ns`."""

    @classmethod
    def at(cls, number: int, acquired_ns: int) -> "Stamp":
        return cls(number, time.time_ns() - (clock_ns() - acquired_ns), acquired_ns)


@dataclass(slots=True)
class Line:
    data: Array
    """(bands, samples). Borrowed: valid only until the call that received it returns."""
    stamp: Stamp


@dataclass(frozen=True, slots=True)
class Gap:
    """Consecutive lines that were lost."""

    count: int
    cause: Loss


@dataclass(slots=True, eq=False)
class LineResult:
    """One label, score and set of flags for each sample of a line."""

    labels: Labels
    scores: Floats32
    flags: NDArray[np.uint8]

    @classmethod
    def empty(cls, samples: int) -> "LineResult":
        return cls(np.empty(samples, _LABEL), np.empty(samples, _SCORE), np.empty(samples, _FLAGS))


@dataclass(slots=True)
class Labelled:
    """A line's result on its way to the sinks. Borrowed, like a line's data."""

    stamp: Stamp
    result: LineResult
    evidence: Floats32 | None = None
    """(classes, samples), larger for a likelier class. Only where something needs it."""
