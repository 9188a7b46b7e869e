import numpy as np
import pytest
import rasterio
import spectral

from edgehsi_sim.landscape.files import write_landscape
from edgehsi_sim.landscape.scene import generate
from tests.commands import cli, cli_json, refusal
from tests.support import read_map, write_envi


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    folder = tmp_path_factory.mktemp("landscape")
    write_landscape(folder, generate(128, 128), reflectance=True)
    return folder


def accuracy(path, truth):
    tested = read_map(truth)
    return (read_map(path) == tested)[tested > 0].mean()


@pytest.mark.slow
def test_suggested_layers_map_a_product_and_can_be_used_again(land, tmp_path):
    command = ("recognize", land / "hyperion", "--labels", land / "train.hdr")
    report = cli_json(*command, "-o", tmp_path / "map.hdr", "--write-layers", tmp_path / "layers.toml")
    assert accuracy(tmp_path / "map.hdr", land / "test.hdr") > 0.8
    assert [layer["metric"] for layer in report["layers"]] == ["discriminant"]
    assert cli_json("evaluate", tmp_path / "map.hdr", "--labels", land / "train.hdr")["trained_on_pixels"] > 100
    assert list(report["class_counts"].values()) == np.bincount(read_map(tmp_path / "map.hdr").ravel()).tolist()
    with rasterio.open(tmp_path / "map.raw") as found, rasterio.open(land / "pan.tif") as pan:
        assert (found.bounds, found.crs.to_epsg()) == (pan.bounds, pan.crs.to_epsg())
    assert "river water" in cli(*command, "-o", tmp_path / "again.hdr", "--layers", tmp_path / "layers.toml").stdout
    assert (tmp_path / "again.raw").read_bytes() == (tmp_path / "map.raw").read_bytes()


def test_the_preset_gives_one_map_from_radiance_and_from_counts(land, tmp_path):
    command = ("recognize", land / "hyperion", "--labels", land / "train.hdr", "--layers", "liu-2019")
    assert "Layer 4 rejects most" in cli(*command, "-o", tmp_path / "radiance.hdr").stderr
    cli(*command, "--as-stored", "-o", tmp_path / "counts.hdr")
    radiance = read_map(tmp_path / "radiance.hdr")
    assert (radiance == read_map(tmp_path / "counts.hdr")).mean() > 0.99
    assert accuracy(tmp_path / "radiance.hdr", land / "test.hdr") > 0.4


@pytest.mark.slow
def test_the_purest_pixels_become_a_library_that_gives_the_same_map(land, tmp_path):
    command = ("recognize", land / "reflectance.hdr")
    cli(*command, "--purest", 5, "--write-endmembers", tmp_path / "pure.hdr", "-o", tmp_path / "a.hdr")
    assert spectral.envi.open(str(tmp_path / "pure.hdr")).spectra.shape == (5, 152)
    cli(*command, "--library", tmp_path / "pure.hdr", "-o", tmp_path / "b.hdr")
    assert np.array_equal(read_map(tmp_path / "a.hdr"), read_map(tmp_path / "b.hdr"))
    cli(*command, "--purest", 6, "--labels", land / "train.hdr", "-o", tmp_path / "c.hdr")
    assert (read_map(tmp_path / "c.hdr") == 9)[read_map(land / "test.hdr") == 9].mean() > 0.7


def test_references_are_applied(scan, tmp_path):
    (tmp_path / "l.toml").write_text("version = 1\n[[layer]]\ntargets = [1, 2, 3, 4]\nscale = 0\nmajority = 1\n")
    options = ("--dark", scan.dark, "--white", scan.white, "--layers", tmp_path / "l.toml")
    report = cli_json("recognize", scan.cube, "--labels", scan.labels, *options, "-o", tmp_path / "map.hdr")
    assert np.array_equal(read_map(tmp_path / "map.hdr"), scan.truth)
    assert report["layers"][0]["median_angle"] < 0.02


def test_wrong_input_is_explained_and_nothing_is_written(scan, tmp_path):
    before = set(tmp_path.iterdir())
    out = ("-o", tmp_path / "map.hdr")
    labelled = ("recognize", scan.cube, "--labels", scan.labels)
    assert "--purest" in refusal("recognize", scan.cube, *out)
    assert "would be overwritten" in refusal(*labelled, "-o", scan.labels)
    assert "preset (liu-2019)" in refusal(*labelled, "--layers", "liu", *out)
    assert "use --labels" in refusal("recognize", scan.cube, "--library", scan.labels, *out)
    (layers := tmp_path / "l.toml").write_text("version = 1\n[[layer]]\ntargets = [1]\nwindow_nm = [630, 763]\n")
    assert "630-763 nm, holds 0 of 24 bands, 900-1700 nm" in refusal(*labelled, "--layers", layers, *out)
    layers.write_text("version = 2\n[[layer]]\ntargets = [1]\nmetric = 'discriminant'\n")
    assert "Give --labels without --purest" in refusal(*labelled, "--purest", 4, "--layers", layers, *out)
    assert set(tmp_path.iterdir()) == before | {layers}
    empty = write_envi(tmp_path / "empty.hdr", 0 * scan.lines, scan.wavelengths)
    assert "Every endmember is empty, saturated or without data" in refusal(
        "recognize", empty, "--labels", scan.labels, *out
    )


@pytest.mark.slow
def test_the_default_reaches_80_percent_on_blocked_indian_pines(data, tmp_path):
    pines = data / "indian-pines"
    cli("recognize", pines / "scene.hdr", "--labels", pines / "blocked-train.hdr", "-o", tmp_path / "map.hdr")
    assert accuracy(tmp_path / "map.hdr", pines / "blocked-test.hdr") > 0.8
