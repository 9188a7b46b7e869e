import numpy as np
import pytest

import edgehsi
from edgehsi.api.labelled_cube import labelled_cube
from edgehsi.core.cube import ArrayCube
from edgehsi.engine.reference_choice import CalibrationSettings
from tests.sinks.recording.examples import record_with_a_new_white


def test_a_cube_brings_its_references_wavelengths_and_places(scan):
    for kind in ("dark", "white"):
        for suffix in (".hdr", ".raw"):
            getattr(scan, kind).with_suffix(suffix).rename(scan.cube.with_name(f"{kind.upper()}REF_scan{suffix}"))
    cube = edgehsi.open_cube(scan.cube)
    names = np.array(["", "a", "b", "c", "d"])
    reflectance = (scan.lines - cube.dark[0]) / (cube.white[0] - cube.dark[0])
    expected = edgehsi.train(reflectance.transpose(0, 2, 1), scan.truth, "sam").training.means
    for labels in (scan.labels, str(scan.labels), edgehsi.open_cube(scan.labels), scan.truth, names[scan.truth]):
        model = edgehsi.train(cube, labels, "sam")
        assert np.allclose(model.training.means, expected, rtol=1e-12)
    assert [each.name for each in model.classes] == ["a", "b", "c", "d"]
    assert np.allclose(model.wavelengths_nm, scan.wavelengths)
    assert (model.training.units, len(model.training.places[cube.fingerprint()])) == ("reflectance", scan.truth.size)
    with pytest.raises(edgehsi.InputError, match=r"Engine\.process"):
        model.predict(cube)


def test_each_line_of_a_recording_is_learned_with_the_references_of_its_time(tmp_path):
    record_with_a_new_white(tmp_path / "rec")
    labels = np.zeros((30, 5), int)
    labels[5] = 1
    labels[15] = 2
    means = edgehsi.train(edgehsi.open_cube(tmp_path / "rec"), labels, "mindist").training.means
    assert np.allclose(means, [[(5 - 100) / 1900], [(15 - 100) / 2900]])


def test_reflectance_is_not_calibrated_again(scan):
    cube = edgehsi.open_cube(scan.cube)
    reflectance = ArrayCube(scan.cube, (scan.lines / 4000).astype(np.float32), cube.bands)
    with pytest.raises(edgehsi.InputError, match="reflectance already"):
        labelled_cube(reflectance, scan.labels, CalibrationSettings(dark=scan.dark, white=scan.white))
