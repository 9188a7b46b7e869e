import numpy as np

from edgehsi.core.bands import Bands
from edgehsi.core.line import Line, Stamp
from edgehsi.core.source import SourceInfo
from edgehsi.runtime.control.reference_capture import LineAverage


def test_a_reference_is_the_mean_of_the_wanted_lines_that_were_acquired_after_it_was_asked_for():
    lines = np.random.default_rng(0).integers(100, 4000, (9, 4, 5), dtype=np.uint16)
    lines[4, 1, 2] = 4095
    average = LineAverage(SourceInfo("camera", 5, Bands(4), lines.dtype), lines=5, since_ns=2)
    for number, line in enumerate(lines):
        average.raw(Line(line, Stamp(number, 0, number)))
    expected = lines[2:7].mean(axis=0)
    expected[1, 2] = 4095
    assert average.done.is_set()
    assert np.allclose(average.mean(saturation=4095), expected)
