"""Reading a station's memory and descriptors, and judging whether they grew."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Floats

_MAX_GROWTH_MB = 5
_MAX_EXTRA_DESCRIPTORS = 2
_MIN_READINGS = 100
_LAST_READINGS = 5  # for descriptors, which come and go with a connection


def read_usage(pid: int, idle_subscribers: int) -> tuple[float, int]:
    """Return the station's own memory in megabytes, and its descriptors apart from the idle subscribers'."""
    anonymous_kb = re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    memory_mb = int(anonymous_kb[1]) / 1000 if anonymous_kb else 0
    descriptors = len(list(Path(f"/proc/{pid}/fd").iterdir()))
    return memory_mb, descriptors - idle_subscribers


def judge_usage(usage: Floats) -> tuple[dict[str, Any], list[str]]:
    """Compare the end of (readings, 2) with their second quarter, and return entries for the report, and failures.

    The first quarter is left out, because buffers are still being touched for the first time. Memory is judged by the
    very last reading, since an average over any stretch would hide a step that came late.
    """
    early_mb, early_descriptors = np.median(np.array_split(usage, 4)[1], axis=0)
    late_mb = usage[-1, 0]
    late_descriptors = np.median(usage[-_LAST_READINGS:, 1])
    is_judged = len(usage) >= _MIN_READINGS

    failures = []
    if is_judged and late_mb - early_mb > _MAX_GROWTH_MB:
        failures.append("Memory grew.")
    if is_judged and late_descriptors - early_descriptors > _MAX_EXTRA_DESCRIPTORS:
        failures.append("Descriptors leaked.")
    entries = {
        "memory_mb": [round(float(early_mb), 1), round(float(late_mb), 1)],
        "descriptors": [round(early_descriptors), round(late_descriptors)],
        "trends_judged": is_judged,
    }
    return entries, failures
