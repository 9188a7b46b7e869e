import numpy as np

from edgehsi.core.bands import Bands
from edgehsi.core.line import Line, Stamp
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.formats.references import Reference
from edgehsi.runtime.control.reference_capture import LineAverage, Taken, judge_new_pair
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
    for verdict in (first, second):
        assert not verdict.findings
        assert np.allclose(verdict.references.calibration().reflectance(white), panel[:, None])
    assert second.references.taken_ns == first.references.taken_ns
    assert judge_new_pair(second.references, {}, 200) == "dark"
