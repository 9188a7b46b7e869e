"""The counts and latencies of a run, for its status and its final report."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.classes import ClassInfo, class_counts
from edgehsi.core.limits import MAX_LABEL
from edgehsi.core.line import Flag, LineResult, Loss

_OCTAVES = 64  # from 1 ns upwards
_BUCKETS_PER_OCTAVE = 64  # about 1 % wide
_QUANTILES = {"p50": 0.5, "p99": 0.99, "p999": 0.999}


class LatencyHistogram:
    """Latencies in logarithmic buckets, whose number is fixed however long the run is.

    Quantiles are the upper edges of buckets, so they are never too low.
    """

    def __init__(self) -> None:
        self._buckets = np.zeros(_OCTAVES * _BUCKETS_PER_OCTAVE, np.int64)
        self._max_ns = 0

    def add(self, latency_ns: int) -> None:
        """Count one latency."""
        self._buckets[int(math.log2(max(latency_ns, 1)) * _BUCKETS_PER_OCTAVE)] += 1
        self._max_ns = max(self._max_ns, latency_ns)

    def summary_ms(self) -> dict[str, float]:
        """Return `p50`, `p99`, `p999` and `max` in milliseconds. All are 0 if nothing was counted."""
        cumulative = np.cumsum(self._buckets)
        buckets = np.searchsorted(cumulative, [share * cumulative[-1] for share in _QUANTILES.values()])
        edges_ns = np.minimum(np.exp2((buckets + 1) / _BUCKETS_PER_OCTAVE), self._max_ns)
        edges_ms = (edges_ns / 1e6).round(4).tolist()
        summary = dict(zip(_QUANTILES, edges_ms, strict=True))
        summary["max"] = round(self._max_ns / 1e6, 4)
        return summary


class Counters:
    """Running totals of lines, lost lines, pixels by class and by flag, and latency. For the engine's thread."""

    def __init__(self) -> None:
        self.lines = 0
        self.dropped = dict.fromkeys(Loss, 0)
        self.latency = LatencyHistogram()
        self.recent_latency = LatencyHistogram()
        """The runner replaces this one for each window of the status, while `latency` covers the whole run."""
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

    def add(self, result: LineResult, latency_ns: int) -> None:
        """Count a processed line, its pixels and its latency."""
        self.lines += 1
        self.latency.add(latency_ns)
        self.recent_latency.add(latency_ns)
        unlabelled = _tally(self._by_label, result.labels)
        if unlabelled:  # only pixels with label 0 have flags
            _tally(self._by_flags, result.flags)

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
