import json

import numpy as np
import pytest
import typer
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from spectral.io import envi
from typer.testing import CliRunner

from edgehsi import InputError, open_cube
from edgehsi.cli.convert import convert
from edgehsi.formats import quicklook
from edgehsi.formats.labels import read_labels
from edgehsi.formats.opening import open_data
from tests.formats.envi_files import counts, gdal, gdal_lines, write_envi

CENTRES = "wavelength = {0.46, 0.55, 0.64, 0.8}"


def run(*arguments):
    app = typer.Typer()
    app.command()(convert)
    result = CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_a_capture_becomes_reflectance(tmp_path):
    raw, dark, white = counts() + 500, counts(seed=1), counts(seed=2) + 3000
    raw[0, 1, 2] = 4095
    for name, values in (("a", raw), ("DARKREF_a", dark), ("WHITEREF_a", white)):
        write_envi(tmp_path / f"capture/{name}.hdr", values, extra=CENTRES)
    report = run(tmp_path, "-o", tmp_path / "out.hdr")
    assert report["values"] == "reflectance"
    expected = (raw - dark.mean(axis=0)) / (white.mean(axis=0) - dark.mean(axis=0))
    assert_allclose(gdal_lines(report["files"][1]), np.where(raw == 4095, np.nan, expected), rtol=1e-6)
    assert_array_equal(gdal_lines(run(tmp_path, "-o", tmp_path / "raw.hdr", "--as-stored")["files"][1]), raw)


@pytest.mark.parametrize("flags", [[], ["--as-stored"]])
def test_a_cube_without_references_keeps_its_meaning(tmp_path, flags):
    extra = f"{CENTRES}\nfwhm = {{0.01, 0.01, 0.01, 0.02}}\nbbl = {{1,1,0,1}}\nband names = {{a, b, c, d}}\n"
    extra += f"reflectance scale factor = 100\ndata ignore value = {counts()[0, 0, 0]}"
    source = open_cube(write_envi(tmp_path / "a.hdr", counts(), "bsq", big_endian=True, extra=extra))
    run(tmp_path / "a.hdr", "-o", tmp_path / "out.hdr", *flags)
    written = open_cube(tmp_path / "out.hdr")
    assert_array_equal(written[:], source[:])
    assert_array_equal(written.good_bands, source.good_bands)
    assert written.saturation == source.saturation
    other = envi.open(tmp_path / "out.hdr")
    assert (other.bands.centers, other.bands.bandwidths) == ([460, 550, 640, 800], [10, 10, 10, 20])
    assert other.metadata["band names"] == list("abcd")


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:32633", Affine(30, 0, 380952.37, 0, -30, 5820372.35)),
        ("EPSG:32633", Affine.translation(380952, 5820372) @ Affine.rotation(20) @ Affine.scale(30, -30)),
        ("EPSG:3035", Affine(10, 0, 4321000, 0, -10, 3210000)),
        ("EPSG:4326", Affine(0.001, 0, 13.2, 0, -0.001, 52.5)),
    ],
)
def test_a_geotiff_stays_where_it_is(tmp_path, crs, transform):
    with gdal(tmp_path / "a.tif", "w", "GTiff", 5, 7, 4, crs, transform, "uint16") as image:
        image.write(counts().transpose(1, 0, 2))
    with gdal(run(tmp_path / "a.tif", "-o", tmp_path / "a.hdr")["files"][1]) as image:
        assert image.crs.to_proj4() == image.crs.from_string(crs).to_proj4()
        assert image.transform.almost_equals(transform, 1e-6)
        assert_array_equal(image.read().transpose(1, 0, 2), counts())


def test_the_quick_look_is_true_colour_and_bounded(tmp_path, monkeypatch):
    values = np.zeros((9, 4, 3), "f4")
    values[:, 2, 0] = values[:, 1, 1] = values[:, 0, 2] = 1
    values[0, 0, 0] = np.nan
    monkeypatch.setattr(quicklook, "_LONGEST_SIDE", 5)
    run(write_envi(tmp_path / "a.hdr", values, extra=CENTRES), "-o", tmp_path / "a.png")
    assert_array_equal(Image.open(tmp_path / "a.png"), [np.eye(3) * 255] * 5)


def test_a_table_becomes_a_library_with_its_names(tmp_path):
    (tmp_path / "t.csv").write_text('nm,"PET, {clear}",PP\n400,0.1,0.6\n410,0.3,0.4\n')
    report = run(tmp_path / "t.csv", "-o", tmp_path / "t.hdr")
    other = envi.open(*report["files"])
    assert (other.spectra.tolist(), other.names) == ([[0.1, 0.3], [0.6, 0.4]], ["PET; (clear)", "PP"])
    assert open_data(tmp_path / "t.hdr").names == ("PET, {clear}", "PP")


def test_labels_become_a_class_map_and_a_picture(tmp_path):
    picture = np.array([[(0, 0, 0), (255, 0, 0)]], np.uint8)
    Image.fromarray(picture).save(tmp_path / "a.png")
    run(tmp_path / "a.png", "-o", tmp_path / "m.hdr", "--png", tmp_path / "m.png")
    assert read_labels(tmp_path / "m.hdr").names == {1: "#ff0000"}
    assert_array_equal(Image.open(tmp_path / "m.png"), picture)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-o", "a.hdr"], "also an input"),
        (["-o", "DARKREF_a.hdr"], "also an input"),
        (["-o", "old.hdr", "--white", "narrow.hdr"], "4 samples"),
        (["-o", "old.hdr", "--png", "old.raw"], r"ends in \.png"),
        (["-o", "old.tif"], r"ends in \.hdr"),
    ],
)
def test_a_refusal_leaves_every_file_as_it_was(tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    for name, samples in (("a", 5), ("DARKREF_a", 5), ("old", 3), ("narrow", 4)):
        write_envi(tmp_path / f"{name}.hdr", counts(samples=samples))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=message):
        run("a.raw", *flags)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", ["aea.dat", "rotation.img", "uint16_envi_bigendian.dat", "envi_rgbsmall_bip.img"])
def test_real_georeferencing_survives(data, tmp_path, name):
    source = data / "gdal-envi" / name
    with gdal(source) as before, gdal(run(source, "-o", tmp_path / "a.hdr")["files"][1]) as after:
        assert (after.crs, after.transform) == (before.crs, before.transform)
        assert_array_equal(after.read(), before.read())
