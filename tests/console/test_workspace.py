import numpy as np
import pytest

import edgehsi
from edgehsi.console.workspace import Workspace
from edgehsi.core.bands import Bands
from edgehsi.core.line import Line, Stamp
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.sinks.base import Setup
from edgehsi.sinks.recorder import Recorder
from edgehsi.sinks.recording_writer import DiskLimits


@pytest.mark.parametrize(("first_line", "lines", "white"), [(2, 8, 2000), (12, 18, 3000)])
def test_a_stretch_of_a_recording_has_the_references_of_its_time(tmp_path, first_line, lines, white):
    source, flat = SourceInfo("camera", 5, Bands(4), np.dtype(np.uint16), live=False), np.ones((4, 5))
    recorder = Recorder(tmp_path / "rec", source, DiskLimits())
    for start, level in ((0, 2000), (10, 3000), (20, 3000)):
        recorder.begin(Setup(source, References(source.bands, 5, 100 * flat, level * flat), None))
        for number in range(start, start + 10):
            recorder.raw(Line(np.full((4, 5), number, np.uint16), Stamp(number, 0, 0)))
    recorder.end({}, keep=True)
    with edgehsi.open_cube(tmp_path / Workspace(tmp_path).import_scene("rec", first_line, 400)) as scene:
        assert scene[:, 0, 0].tolist() == list(range(first_line, first_line + lines))
        assert np.array_equal(scene.white[0], white * flat)
