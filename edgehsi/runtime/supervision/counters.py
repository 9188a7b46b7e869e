"""The counts and latencies of a run, for its status and its final report."""

import math
from array import array
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.classes import ClassInfo, class_counts
from edgehsi.core.limits import MAX_LABEL
from edgehsi.core.line import Flag, Loss

_OCTAVES = 64  # from 1 ns upwards
_BUCKETS_PER_OCTAVE = 64  # about 1 % wide
_QUANTILES = {"p50": 0.5, "p99": 0.99, "p999": 0.999}

PixelCounter = Callable[[Array, Array, Array, Array], None]
"""Adds pixels' labels and flags, its first two arguments, to the totals by label and by flags, its last two."""


class LatencyHistogram:
    """Latencies in logarithmic buckets, whose number is fixed however long the run is.

    Quantiles are the upper edges of buckets, so they are never too low.
    """

    def __init__(self) -> None:
        self._buckets = array("q", [0]) * (_OCTAVES * _BUCKETS_PER_OCTAVE)  # single entries are slow in NumPy
        self._max_ns = 0

    def add(self, latency_ns: int) -> None:
        """Count one latency."""
        self._buckets[int(math.log2(latency_ns) * _BUCKETS_PER_OCTAVE) if latency_ns > 0 else 0] += 1
        if latency_ns > self._max_ns:
            self._max_ns = latency_ns

    def absorb(self, other: "LatencyHistogram") -> None:
        """Count all the latencies of another histogram."""
        np.asarray(self._buckets)[:] += other._buckets
        self._max_ns = max(self._max_ns, other._max_ns)

    def summary_ms(self) -> dict[str, float]:
        """Return `p50`, `p99`, `p999` and `max` in milliseconds. All are 0 if nothing was counted."""
        cumulative = np.cumsum(self._buckets)
        buckets = np.searchsorted(cumulative, [share * cumulative[-1] for share in _QUANTILES.values()])
        edges_ns = np.minimum(np.exp2((buckets + 1) / _BUCKETS_PER_OCTAVE), self._max_ns)
        edges_ms = (edges_ns / 1e6).round(4).tolist()
        summary = dict(zip(_QUANTILES, edges_ms, strict=True))
        summary["max"] = round(self._max_ns / 1e6, 4)
        return summary


def count_pixels(labels: Array, flags: Array, by_label: Array, by_flags: Array) -> None:
    """A `PixelCounter` for programs that do not otherwise need numba. `pixel_counts` has a faster one."""
    if _tally(by_label, labels):  # only pixels with label 0 have flags
        _tally(by_flags, flags)


class Counters:
    """Running totals of lines, lost lines, pixels by class and by flag, and latency. For one thread at a time."""

    def __init__(self, count_pixels: PixelCounter = count_pixels) -> None:
        self._count_pixels = count_pixels
        self.lines = 0
        self.dropped = dict.fromkeys(Loss, 0)
        self._recent_latency = LatencyHistogram()
        self._earlier_latency = LatencyHistogram()
        self._classes: Sequence[ClassInfo] = ()
        self._earlier_counts: Counter[str] = Counter()
        """Pixels by class name, up to the last call of `use_classes`."""
        self._by_label = np.zeros(MAX_LABEL + 1, np.int64)
        self._by_flags = np.zeros(256, np.int64)

    def use_classes(self, classes: Sequence[ClassInfo]) -> None:
        """Count by these classes from here on. A new model may give a label another meaning, so totals go by name."""
        self._earlier_counts = self._class_counts()
        self._classes = classes
        self._by_label[:] = 0

    def add(self, labels: Array, flags: Array, latencies_ns: Sequence[int]) -> None:
        """Count processed lines, one for each latency. `labels` and `flags` hold all their pixels, end to end."""
        self.lines += len(latencies_ns)
        for latency_ns in latencies_ns:
            self._recent_latency.add(latency_ns)
        self._count_pixels(labels, flags, self._by_label, self._by_flags)

    def take_recent_latency_ms(self) -> dict[str, float]:
        """Return the summary of the latencies since the last call of this, or of `latency_ms`."""
        recent = self._recent_latency
        self._earlier_latency.absorb(recent)
        self._recent_latency = LatencyHistogram()
        return recent.summary_ms()

    def latency_ms(self) -> dict[str, float]:
        """Return the summary of all latencies."""
        self.take_recent_latency_ms()
        return self._earlier_latency.summary_ms()

    def summary(self) -> dict[str, Any]:
        """Return the totals as entries of a status or report."""
        return {
            "lines": self.lines,
            "dropped": {str(cause): count for cause, count in self.dropped.items()},
            "class_counts": dict(self._class_counts()),
            "flag_counts": {str(flag.name).lower(): int(self._by_flags[flag]) for flag in Flag},
        }

    def _class_counts(self) -> Counter[str]:
        counts = self._earlier_counts.copy()
        counts.update(class_counts(self._by_label, self._classes))
        return counts


def _tally(totals: Array, values: Array) -> int:
    """Add to `totals` how often each value occurs, and return how many of the values are 0."""
    counts = np.bincount(values)
    totals[: len(counts)] += counts
    return int(counts[0])
