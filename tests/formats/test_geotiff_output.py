"""Maps and cubes as GeoTIFF, read back by GDAL and by tifffile."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import edgehsi
from tests.commands import cli, cli_json, refusal
from tests.formats.envi.examples import gdal
from tests.support import write_envi

PLACE = "map info = {UTM, 1, 1, 500000, 5000000, 30, 30, 33, North, WGS-84}\n"


@pytest.fixture
def placed(scan):
    write_envi(scan.cube, scan.lines, scan.wavelengths, PLACE + "bbl = {0" + ", 1" * 23 + "}\n")
    return scan


def test_a_cube_keeps_its_values_place_wavelengths_and_bad_bands(placed, tmp_path):
    for name in ("out.hdr", "out.tif"):
        cli("convert", placed.cube, "--dark", placed.dark, "--white", placed.white, "-o", tmp_path / name)
    expected = edgehsi.open_cube(tmp_path / "out.hdr")
    assert_array_equal(tifffile.imread(tmp_path / "out.tif").transpose(0, 2, 1), expected[:])
    with gdal(tmp_path / "out.tif") as image:
        assert (image.crs.to_epsg(), image.transform[:6]) == (32633, (30, 0, 500000, 0, -30, 5000000))
        assert float(image.tags(2)["wavelength"]) == pytest.approx(placed.wavelengths[1])
    cube = edgehsi.open_cube(tmp_path / "out.tif")
    assert_array_equal(cube.wavelengths_nm, expected.wavelengths_nm)
    assert_array_equal(cube.good_bands, expected.good_bands)
    assert not list(tmp_path.glob(".*"))


def test_a_map_keeps_its_names_colours_and_training_pixels(placed, tmp_path):
    names = np.array(["", "PE, clear", "PET", "PP", "PVC"])[placed.truth]
    rows = "".join(f'{x},{y},"{names[y, x]}"\n' for y, x in np.ndindex(10, 37))
    (tmp_path / "points.csv").write_text(f"x,y,class\n{rows}")
    cli("train", placed.cube, "--labels", tmp_path / "points.csv", "--recipe", "lda", "-o", placed.model)
    cli("run", placed.cube, "--model", placed.model, "--out", tmp_path / "map.tif")
    cli("run", placed.cube, "--model", placed.model, "--out", tmp_path / "map.hdr")

    assert_array_equal(tifffile.imread(tmp_path / "map.tif"), edgehsi.open_cube(tmp_path / "map.hdr")[:, 0])
    with gdal(tmp_path / "map.tif") as image:
        assert image.colormap(1)[1][:3] == edgehsi.load_model(placed.model).classes[0].colour
        assert (image.nodata, image.crs.to_epsg()) == (0, 32633)
    reports = [cli_json("evaluate", tmp_path / name, "--labels", placed.labels) for name in ("map.tif", "map.hdr")]
    assert reports[0] == reports[1]
    assert (reports[0]["names"][0], reports[0]["trained_on_pixels"]) == ("PE, clear", 370)
    assert cli_json("info", tmp_path / "map.tif")["classes"][0]["name"] == "PE, clear"


@pytest.mark.parametrize("place", [PLACE, ""], ids=["on a map", "without one"])
def test_the_cube_s_labels_fit_its_fused_scene_and_that_scene_s_map(tmp_path, place):
    truth = np.kron([[1, 2], [2, 1]], np.ones((8, 8), int)).astype(np.uint8)
    spectra = np.array([np.linspace(0.2, 0.5, 6), np.linspace(0.7, 0.4, 6)], np.float32)
    noise = np.random.default_rng(0).normal(0, 0.003, (16, 6, 16)).astype(np.float32)
    lines = spectra[truth - 1].transpose(0, 2, 1) + noise
    write_envi(tmp_path / "cube.hdr", lines, np.linspace(500, 750, 6), place)
    sharp = np.kron(lines.mean(axis=1), np.ones((3, 3), np.float32))[:, None]
    write_envi(tmp_path / "pan.hdr", sharp, extra=place.replace("30, 30", "10, 10"))
    write_envi(tmp_path / "truth.hdr", truth[:, None], extra=place)

    cli("fuse", "cube.hdr", "pan.hdr", "-o", "fused.tif", cwd=tmp_path)
    cli("recognize", "fused.tif", "--labels", "truth.hdr", "-o", "map.tif", cwd=tmp_path)
    report = cli_json("evaluate", "map.tif", "--labels", "truth.hdr", cwd=tmp_path)
    assert report["pixels"] == 48 * 48
    assert report["oa"] > 0.95


def test_separate_spectra_make_no_geotiff(tmp_path):
    (tmp_path / "a.csv").write_text("nm,a,b\n400,1,3\n410,2,6\n")
    assert "make no image" in refusal("convert", tmp_path / "a.csv", "-o", tmp_path / "a.tif")
