import numpy as np
import pytest

import edgehsi
from edgehsi.console.workspace import Workspace
from tests.sinks.recording.examples import record_with_a_new_white
from tests.support import write_envi


@pytest.mark.parametrize(("first_line", "lines", "white"), [(2, 8, 2000), (12, 18, 3000)])
def test_a_stretch_of_a_recording_has_the_references_of_its_time(tmp_path, first_line, lines, white):
    record_with_a_new_white(tmp_path / "rec")
    with edgehsi.open_cube(tmp_path / Workspace(tmp_path).import_scene("rec", first_line, 400)) as scene:
        assert scene[:, 0, 0].tolist() == list(range(first_line, first_line + lines))
        assert np.array_equal(scene.white[0], np.full((4, 5), white))


def test_a_cube_keeps_its_bad_bands(tmp_path):
    write_envi(tmp_path / "a.hdr", np.ones((3, 4, 5), np.uint16), extra="bbl = {1, 0, 1, 1}\n")
    with edgehsi.open_cube(tmp_path / Workspace(tmp_path).import_scene("a.hdr", 0, 400)) as scene:
        assert scene.good_bands.tolist() == [True, False, True, True]
