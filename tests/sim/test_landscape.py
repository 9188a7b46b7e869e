import subprocess
import sys

import numpy as np
import pytest
import rasterio

from edgehsi import InputError
from edgehsi.formats.hyperion.bands import WAVELENGTHS_NM, band_set
from edgehsi_sim.landscape.covers import Cover
from edgehsi_sim.landscape.scene import generate
from tests.support import read_map


@pytest.fixture(scope="module")
def level():
    return generate(128, 128, shading=False, stripes=False)


def band(nm):
    return np.where(band_set("calibrated"), np.abs(WAVELENGTHS_NM - nm), np.inf).argmin()


def test_covers_have_their_known_features(level):
    spectra = level.reflectance().transpose(0, 2, 1)
    mean = {cover: spectra[(level.truth == cover) & (level.purity > 0.75)].mean(axis=0) for cover in Cover}
    ndvi = {cover: (r[band(800)] - r[band(670)]) / (r[band(800)] + r[band(670)]) for cover, r in mean.items()}
    assert ndvi[Cover.FOREST] > 0.7 > ndvi[Cover.SHRUBLAND] > ndvi[Cover.GRASSLAND] > ndvi[Cover.SAND] > 0
    assert ndvi[Cover.RIVER_WATER] < 0
    crop = mean[Cover.IRRIGATED_FARMLAND]
    assert crop[band(550)] > max(crop[band(480)], crop[band(670)])
    assert crop[band(1470)] < 0.7 * crop[band(1660)]
    assert mean[Cover.RIVER_WATER][band(1650)] < 0.03 < mean[Cover.ASPHALT][band(1650)] < 0.2
    assert not level.radiance[:, ~band_set("calibrated")].any()


def test_truth_is_the_commonest_of_nine_cells_and_some_pixels_are_mixed(level):
    cells = level.fine_truth.reshape(128, 3, 128, 3).transpose(0, 2, 1, 3).reshape(128, 128, 9)
    counts = (cells[..., None] == np.arange(10)).sum(axis=2)
    assert np.array_equal(level.truth, counts.argmax(axis=2))
    assert np.allclose(level.purity, counts.max(axis=2) / 9)
    assert 0.05 < (level.purity < 1).mean() < 0.3


def test_pan_lies_on_the_cube(level):
    pan = level.pan.reshape(128, 3, 128, 3).mean(axis=(1, 3))
    visible = level.radiance[:, (WAVELENGTHS_NM >= 480) & (WAVELENGTHS_NM <= 690)].mean(axis=1)
    assert np.abs(pan / visible - 1).mean() < 0.01 < np.abs(np.roll(pan, 1, axis=1) / visible - 1).mean()


def test_shading_and_stripes_each_change_only_their_own_part(level):
    shaded = generate(128, 128, stripes=False)
    striped = generate(128, 128, shading=False)
    assert np.array_equal(shaded.truth, level.truth)
    light = shaded.reflectance()[:, band(800)] / level.reflectance()[:, band(800)]
    assert light[level.truth == Cover.FOREST].std() > 0.1
    assert np.median(light[level.truth == Cover.RIVER_WATER]) == pytest.approx(1)
    gains = striped.radiance[:, band(800)] / level.radiance[:, band(800)]
    assert gains.std(axis=0).max() < 1e-5 < 0.003 < gains.std(axis=1).min()


def test_test_pixels_keep_their_distance_from_training_pixels(level):
    train, test = level.split()
    assert set(train.ravel()) == set(test.ravel()) == set(range(10))
    apart = np.abs(np.argwhere(train)[:, None].astype(np.int16) - np.argwhere(test).astype(np.int16)).max(axis=2)
    assert apart.min() == 4


def test_sizes_and_seeds():
    assert generate(8, 8).radiance.shape == (8, 242, 8)
    assert np.array_equal(generate(70, 9, 1).radiance, generate(70, 9, 1).radiance)
    assert not np.array_equal(generate(70, 9, 1).truth, generate(70, 9, 2).truth)
    with pytest.raises(InputError, match="8 to 3400 lines and 8 to 256 samples, but 10 x 257"):
        generate(10, 257)


@pytest.mark.slow
def test_the_command_writes_a_product_that_gdal_reads(tmp_path):
    main = "import typer, edgehsi_sim.landscape.command as c; typer.run(c.landscape)"
    options = ["--lines", "20", "--samples", "31", "--seed", "4", "--no-shading", "--reflectance"]
    done = subprocess.run([sys.executable, "-c", main, tmp_path, *options], capture_output=True, check=True)
    scene = generate(20, 31, 4, shading=False)
    assert len(done.stdout.splitlines()) == 7
    assert np.array_equal(read_map(tmp_path / "truth.hdr"), scene.truth)
    with rasterio.open(next(tmp_path.glob("hyperion/*_B030_*"))) as red:
        assert np.allclose(red.read(1) / 40, scene.radiance[:, 29], atol=0.013)
        for name, pixel_m in (("pan.tif", 10), ("truth-10m.raw", 10), ("train.raw", 30), ("reflectance.raw", 30)):
            with rasterio.open(tmp_path / name) as other:
                assert (other.bounds, other.res) == (red.bounds, (pixel_m, pixel_m))
