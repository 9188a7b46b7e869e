import time

import numpy as np
import pytest

from edgehsi.core.bands import Bands
from edgehsi.core.line import Line, Stamp
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.formats.references import Reference
from edgehsi.runtime.control.averaging import LineAverage
from edgehsi.runtime.control.reference_capture import Taken, judge_new_pair
from tests.support import references


def test_a_reference_is_the_mean_of_the_wanted_lines_that_were_acquired_after_it_was_asked_for():
    lines = np.random.default_rng(0).integers(100, 4000, (9, 4, 5), dtype=np.uint16)
    lines[4, 1, 2] = 4095
    average = LineAverage(SourceInfo("camera", 5, Bands(4), lines.dtype), lines=5, since_ns=2)
    for number, line in enumerate(lines):
        average.raw(Line(line, Stamp(number, 0, number)))
    assert average.done.is_set()
    assert np.allclose(average.statistics.mean, lines[2:7].mean(axis=0))
    assert average.statistics.peak[1, 2] == 4095


def test_a_new_dark_keeps_the_panel_and_the_age_of_the_white():
    dark, white = references(4, 5)
    panel = np.array([0.5, 0.5, 0.4, 0.3])
    in_use = References(Bands(4), 5, saturation=4095, exposure_us=100)
    taken = {"white": Taken(Reference(white, white), 100, panel)}
    assert judge_new_pair(in_use, taken, 100) == "dark"

    first = judge_new_pair(in_use, {**taken, "dark": Taken(Reference(dark, dark), 100)}, 100)
    second = judge_new_pair(first.references, {"dark": Taken(Reference(dark + 9, dark + 9), 100)}, 100)
    for verdict, drift in ((first, 0), (second, 9)):
        assert not verdict.findings
        assert np.allclose(verdict.references.calibration().reflectance(white + drift), panel[:, None])
    assert second.references.taken_ns == first.references.taken_ns
    assert judge_new_pair(second.references, {}, 200) == "dark"


BANDS = np.linspace(0, 1, 40)[:, None]
ACROSS = np.linspace(0, 1, 50)


@pytest.mark.parametrize(
    ("kind", "reflectance", "code"),
    [
        ("white", 0.6 * (0.9 + 0.2 * BANDS) * (0.7 + 0.5 * ACROSS), None),  # older lamps
        ("white", 0.2, "white-unlike-last"),
        ("white", 0.8 - 0.3 * np.exp(-(((BANDS - 0.5) / 0.05) ** 2)), "white-unlike-last"),  # a sheet of plastic
        ("white", np.where(np.abs(ACROSS - 0.5) < 0.05, 0.55, 1), "white-unlike-last"),  # a flake on the tile
        ("dark", 0.01, None),
        ("dark", 0.08, "dark-unlike-last"),  # a shutter that stayed open over the belt
    ],
)
def test_a_new_reference_is_compared_with_the_one_in_use(kind, reflectance, code):
    dark = np.full((40, 50), 100.0)
    in_use = References(Bands(40), 50, dark, dark + 3000, 4095)
    new = np.random.default_rng(0).normal(dark + 3000 * reflectance, 1)
    verdict = judge_new_pair(in_use, {kind: Taken(Reference(new, new), None)}, None)
    assert [each.code for each in verdict.findings if each.is_problem] == ([code] if code else [])


def test_a_dark_just_after_a_white_is_paired_with_it_if_the_last_dark_is_old():
    dark, white = references(4, 5)
    in_use = References(Bands(4), 5, dark, white, taken_ns=time.time_ns(), dark_taken_ns=1)
    verdict = judge_new_pair(in_use, {"dark": Taken(Reference(dark + 9, dark + 9), None)}, None)
    assert np.allclose(verdict.references.calibration().reflectance(white), 1)


def test_a_white_that_a_new_dark_moves_past_the_saturation_is_not_taken_for_clipped():
    dark = np.full((4, 5), 100.0)
    moved = References(Bands(4), 5, dark, dark + 3990, 4095).with_dark(dark + 20)
    assert np.allclose(moved.calibration().reflectance(dark + 20 + 399), 0.1)
