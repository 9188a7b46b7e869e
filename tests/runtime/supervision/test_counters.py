"""The run's counts and latencies."""

import numpy as np
import pytest

from edgehsi.core.classes import ClassInfo
from edgehsi.core.line import Flag
from edgehsi.runtime.supervision.counters import Counters, LatencyHistogram, count_pixels
from edgehsi.runtime.supervision.pixel_counts import compiled_count_pixels


@pytest.mark.parametrize("make_counter", [lambda: count_pixels, compiled_count_pixels], ids=["NumPy", "compiled"])
def test_pixels_are_counted_by_class_and_by_flag(make_counter):
    counters = Counters(make_counter())
    counters.use_classes([ClassInfo(3, "PET", (0, 0, 0)), ClassInfo(65_535, "PVC", (0, 0, 0))])
    counters.add(np.uint16([3, 65_535, 3]), np.uint8([0, 0, 0]), [1000])
    counters.add(np.uint16([0, 3, 0, 0, 3, 3]), np.uint8([Flag.DEAD, 0, Flag.MASKED, Flag.DEAD, 0, 0]), [1000, 2000])

    summary = counters.summary()
    assert (summary["lines"], summary["class_counts"]) == (3, {"Unclassified": 3, "PET": 5, "PVC": 1})
    assert {name: count for name, count in summary["flag_counts"].items() if count} == {"dead": 2, "masked": 1}


def test_recent_latencies_begin_anew_and_the_whole_runs_keep_them_all():
    counters = Counters()
    pixel = (np.uint16([1]), np.uint8([0]))
    counters.add(*pixel, [9_000_000] * 3)
    assert counters.take_recent_latency_ms()["p50"] == 9
    counters.add(*pixel, [1_000_000])
    assert counters.take_recent_latency_ms()["max"] == 1
    counters.add(*pixel, [2_000_000] * 3)
    assert counters.latency_ms() == pytest.approx({"p50": 2, "p99": 9, "p999": 9, "max": 9}, rel=0.012)


def test_latency_quantiles_are_within_about_a_percent_and_never_too_low():
    values = np.random.default_rng(0).lognormal(13, 1, 20_000).astype(int)
    histogram = LatencyHistogram()
    for value in values.tolist():
        histogram.add(value)
    exact = np.quantile(values, [0.5, 0.99, 0.999, 1], method="inverted_cdf") / 1e6
    ratios = np.array(list(histogram.summary_ms().values())) / exact
    assert ((ratios > 0.999) & (ratios < 1.012)).all()
