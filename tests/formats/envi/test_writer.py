import numpy as np
import pytest
from numpy.testing import assert_array_equal
from spectral.io import envi

from edgehsi import EdgehsiError, InputError, open_cube
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo
from edgehsi.formats.envi.writer import ClassMapWriter, CubeWriter
from edgehsi.formats.labels.reader import read_labels
from edgehsi.formats.tables.csv_text import escape_formula, unescape_formula
from tests.formats.envi.examples import counts, gdal, gdal_lines, write_envi

PLACE = {"map info": "UTM, 1, 1, 440720, 3751320, 60, 60, 11, North, WGS-84"}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["u1", "i1", ">u2", "i4", "f2", "f4", "f8"])
def test_cubes_open_in_gdal_and_spectral_python(tmp_path, dtype):
    values = counts(3, 1500, 2, dtype)
    centres = np.linspace(400, 2500, 1500)
    with CubeWriter(tmp_path / "a.hdr", 2, Bands(1500, centres), dtype, PLACE) as writer:
        writer.write(values[0])
        writer.write(values[1:])
    assert_array_equal(gdal_lines(writer.files[1]), values)
    with gdal(writer.files[1]) as image:
        assert (image.crs.to_epsg(), *image.transform[:6]) == (32611, 60, 0, 440720, 0, -60, 3751320)
        assert float(image.tags(1500)["wavelength"]) == 2500
    other = envi.open(tmp_path / "a.hdr")
    assert_array_equal(other.open_memmap(interleave="bil"), values)
    assert_array_equal(other.bands.centers, centres)


@pytest.mark.slow
@pytest.mark.parametrize("highest", [5, 300, 65535])
def test_class_maps_keep_labels_names_and_colours(tmp_path, highest):
    classes = [ClassInfo(2, "PET, {clear}\nbands = 9", (1, 2, 3)), ClassInfo(highest, ";grün", (250, 0, 9))]
    labels = np.array([[0, 2, highest], [highest, 0, 0]], np.uint16)
    with ClassMapWriter(tmp_path / "m.hdr", 3, classes, PLACE) as writer:
        for line in labels:
            writer.write(line)
    ours = read_labels(tmp_path / "m.hdr", (2, 3))
    assert_array_equal(ours.labels, labels)
    assert [ClassInfo(label, name, ours.colours[label]) for label, name in ours.names.items()] == classes
    other = envi.open(tmp_path / "m.hdr")
    assert_array_equal(other.read_band(0), labels)
    assert [other.metadata["class names"][n] for n in (0, 2)] == ["Unclassified", "PET; (clear) bands = 9"]
    assert len(other.metadata["class names"]) == highest + 1
    with gdal(writer.files[1]) as image:
        assert_array_equal(image.read(1), labels)
        assert image.colormap(1)[highest][:3] == (250, 0, 9)
        assert image.crs.to_epsg() == 32611


def test_a_label_that_does_not_fit_is_not_wrapped(tmp_path):
    with pytest.raises(EdgehsiError, match="label 257"), ClassMapWriter(tmp_path / "m.hdr", 1, []) as writer:
        writer.write(np.array([257], np.uint16))


def test_an_older_output_stays_until_commit_and_is_then_replaced_as_a_pair(tmp_path):
    header = write_envi(tmp_path / "a.hdr", counts(), suffix=".img")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match="shape"), CubeWriter(header, 5, Bands(4), "u2") as writer:
        writer.write(counts(samples=6))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    with CubeWriter(header, 5, Bands(4), "u2") as writer:
        writer.write(counts(seed=1))
        assert_array_equal(open_cube(header)[:], counts())
    assert set(writer.files) == set(tmp_path.iterdir()) == set(before)
    assert_array_equal(open_cube(header)[:], counts(seed=1))


def test_envi_is_not_written_under_the_name_of_another_format(tmp_path):
    with pytest.raises(InputError, match=r"ends in \.hdr"):
        CubeWriter(tmp_path / "a.png", 5, Bands(4), "u2")


@pytest.mark.parametrize("cell", ["=1+1", "+1", "-A1", "@SUM(A1)", "\t=1", " =1"])
def test_formulas_stay_text(cell):
    assert escape_formula(cell) == f"'{cell}"
    assert unescape_formula(escape_formula(cell)) == cell
    assert escape_formula(f"PET{cell}") == f"PET{cell}"
