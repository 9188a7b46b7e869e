"""What a run counts."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.classes import ClassInfo, class_counts
from edgehsi.core.limits import MAX_LABEL
from edgehsi.core.line import Flag, LineResult, Loss

_BUCKETS_PER_OCTAVE = 64  # about 1 % wide
_QUANTILES = {"p50": 0.5, "p99": 0.99, "p999": 0.999}


class LatencyHistogram:
    """Fixed in size, however long the run. Quantiles are the upper edges of buckets, so they never flatter."""

    def __init__(self) -> None:
        self._buckets = np.zeros(64 * _BUCKETS_PER_OCTAVE, np.int64)
        self._longest_ns = 0

    def add(self, latency_ns: int) -> None:
        self._buckets[int(math.log2(max(latency_ns, 1)) * _BUCKETS_PER_OCTAVE)] += 1
        self._longest_ns = max(self._longest_ns, latency_ns)

    def summary_ms(self) -> dict[str, float]:
        running = np.cumsum(self._buckets)
        buckets = np.searchsorted(running, [share * running[-1] for share in _QUANTILES.values()])
        edges_ns = np.minimum(np.exp2((buckets + 1) / _BUCKETS_PER_OCTAVE), self._longest_ns)
        return {
            **dict(zip(_QUANTILES, (edges_ns / 1e6).round(4).tolist(), strict=True)),
            "max": round(self._longest_ns / 1e6, 4),
        }


class Counters:
    def __init__(self) -> None:
        self.lines = 0
        self.dropped = dict.fromkeys(Loss, 0)
        self.latency = LatencyHistogram()
        self.recent_latency = LatencyHistogram()
        self._classes: Sequence[ClassInfo] = ()
        self._earlier: Counter[str] = Counter()
        self._by_label = np.zeros(MAX_LABEL + 1, np.int64)
        self._by_flags = np.zeros(256, np.int64)

    def use_classes(self, classes: Sequence[ClassInfo]) -> None:
        """A new model may give a label another meaning, so totals are kept by name."""
        self._earlier = self._class_counts()
        self._classes = classes
        self._by_label[:] = 0

    def add(self, result: LineResult, latency_ns: int) -> None:
        self.lines += 1
        self.latency.add(latency_ns)
        self.recent_latency.add(latency_ns)
        if _tally(self._by_label, result.labels):
            _tally(self._by_flags, result.flags)

    def summary(self) -> dict[str, Any]:
        return {
            "lines": self.lines,
            "dropped": {str(cause): count for cause, count in self.dropped.items()},
            "class_counts": dict(self._class_counts()),
            "flag_counts": {str(flag.name).lower(): int(self._by_flags[flag]) for flag in Flag},
        }

    def _class_counts(self) -> Counter[str]:
        counts = self._earlier.copy()
        counts.update(class_counts(self._by_label, self._classes))
        return counts


def _tally(totals: Array, values: Array) -> int:
    """Returns how many of the values are 0."""
    counts = np.bincount(values)
    totals[: len(counts)] += counts
    return int(counts[0])
