"""A line on its way in, and its result on the way out.

A line is one frame of a line-scan camera: a spectrum for each sample, or position across the slit.
"""

from dataclasses import dataclass
from enum import IntFlag, StrEnum

import numpy as np
from numpy.typing import NDArray

from edgehsi.core import clocks
from edgehsi.core.arrays import Array, Floats32, Labels

clock_ns = clocks.clock_ns
"""The monotonic clock, in nanoseconds, for every age and deadline."""

_LABEL = np.dtype(np.uint16)
_SCORE = np.dtype(np.float32)
_FLAGS = np.dtype(np.uint8)


class Flag(IntFlag):
    """Why a pixel has label 0: the bits of `LineResult.flags`. A pixel carries the first reason that it meets."""

    SATURATED = 1  # it reached the detector's ceiling in a band that the recipe uses
    EMPTY = 2  # it has no signal, or is flat where the recipe would turn that into 0/0
    INVALID = 4  # a value is not finite, before or after some step
    DEAD = 8  # the references of its column are past repair
    REJECTED = 16  # it is unlike every class
    MASKED = 32  # a mask takes it as background, or it came while there was no model or a reference was being taken


IN_DARK_CLASS = Flag(64)
"""What `dark_class` flags its pixels with, so that the later steps pass over them. No result ever has it."""


class Loss(StrEnum):
    """Why a line was lost, and so has no result."""

    MISSING = "missing"  # the source's counter skipped it
    CORRUPT = "corrupt"  # it came incomplete or damaged
    DISCONNECTED = "disconnected"  # the source was away; estimated from its line rate
    LATE = "late"  # it waited too long for the engine
    OVERFLOW = "overflow"  # the ring buffer between the source and the engine was full


@dataclass(slots=True)
class Stamp:
    """Which line this is, and when it was acquired."""

    number: int
    """The line's position in the stream, from 0. Lost lines take up numbers too."""
    t_ns: int
    """When it was acquired, in nanoseconds of Unix time."""
    clock_ns: int
    """The same moment on the monotonic `clock_ns`, from which to measure ages and deadlines."""

    @classmethod
    def at(cls, number: int, acquired_ns: int) -> "Stamp":
        """Stamp a line that was acquired at `acquired_ns` on `clock_ns`."""
        return cls(number, clocks.unix_ns(acquired_ns), acquired_ns)


@dataclass(slots=True)
class Line:
    """A line as the source gave it, before calibration."""

    data: Array
    """The values, (bands, samples). Borrowed: valid only until the call that received it returns, so copy to keep."""
    stamp: Stamp


@dataclass(frozen=True, slots=True)
class Gap:
    """A number of consecutive lines that were lost for the same cause."""

    count: int
    cause: Loss


@dataclass(slots=True, eq=False)
class LineResult:
    """The classification of one line: three arrays, each with one entry a sample."""

    labels: Labels
    """The label of each pixel's class, or 0 where the pixel is flagged."""
    scores: Floats32
    """The classifier's score, such as an angle or a probability. It is 0 for flagged pixels, except rejected ones."""
    flags: NDArray[np.uint8]
    """0 for a classified pixel, and otherwise the `Flag` that says why it is not."""

    @classmethod
    def empty(cls, samples: int) -> "LineResult":
        """Allocate a result for a line of this width. Its arrays are not initialised."""
        return cls(np.empty(samples, _LABEL), np.empty(samples, _SCORE), np.empty(samples, _FLAGS))


@dataclass(slots=True)
class Labelled:
    """A line's result on its way to the sinks. Its arrays are borrowed, like `Line.data`, so copy to keep."""

    stamp: Stamp
    result: LineResult
    evidence: Floats32 | None = None
    """The class scores, (classes, samples), larger for a likelier class. None unless something needs them."""
