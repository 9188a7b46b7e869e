from pathlib import Path

import numpy as np
import pytest
import rasterio
from scipy import ndimage

import edgehsi
from edgehsi.core.bands import Bands
from edgehsi.core.cube import ArrayCube
from edgehsi.core.errors import InputError
from edgehsi.scene.fusion import pair as pair_module
from edgehsi.scene.fusion.measures import assess, band_measures, compare
from edgehsi.scene.fusion.methods import METHODS, Fusion
from edgehsi.scene.fusion.projection import blend_approximations, blend_details
from edgehsi_sim.hyperion_product import CORNER_M, write_geotiff, write_l1gst
from tests.commands import cli, cli_json, refusal
from tests.support import write_envi

WAVELENGTHS = np.linspace(450, 1000, 12)
RESPONSES = np.kron(np.eye(4), np.ones(3) / 3)


def ground(lines=144, samples=120, seed=0, bands=12):
    """Three materials in patches of all sizes, as (bands, lines, samples)."""
    rng = np.random.default_rng(seed)
    at = np.linspace(0, 1, bands)
    fields = sum(
        size * ndimage.gaussian_filter(rng.normal(size=(3, lines, samples)), (0, size, size)) for size in (1, 2, 6)
    )
    shares = np.exp(2 * fields) / np.exp(2 * fields).sum(axis=0)
    return np.tensordot(np.column_stack([0.1 + 0.4 * (at > 0.5), 0.1 - 0.07 * at, 0.4 + 0.2 * at]), shares, 1)


def reduced(planes, factor=3):
    return planes.reshape(len(planes), -1, factor, planes.shape[2] // factor, factor).mean(axis=(2, 4))


def as_cube(planes, corner=None, pixel=None):
    bands = Bands(12, WAVELENGTHS) if len(planes) == 12 else Bands(len(planes))
    cube = ArrayCube(Path(f"{len(planes)}-bands"), planes.transpose(1, 0, 2), bands)
    if corner:
        cube.georeference = {"map info": f"UTM, 1, 1, {corner[0]}, {corner[1]}, {pixel}, {pixel}, 31, North, WGS-84"}
    return cube


def multispectral(truth):
    return np.tensordot(RESPONSES, truth, 1)


def result(fusion):
    return np.concatenate(list(fusion.strips())).transpose(1, 0, 2)


def rmse(one, other):
    return np.sqrt(np.mean((one - other) ** 2))


def enlarged(planes, ratio=3):
    return ndimage.zoom(planes, (1, ratio, ratio), grid_mode=True, mode="reflect")


def test_gram_schmidt_equals_the_transform_written_out():
    truth = ground(48, 48) + np.random.default_rng(0).normal(0, 0.01, (12, 48, 48))
    pan = truth[:6].mean(axis=0)
    bands = enlarged(reduced(truth)).reshape(12, -1)
    centred = bands - bands.mean(axis=1, keepdims=True)
    components, loadings = np.linalg.qr(np.column_stack([centred.mean(axis=0), *centred]))
    new = (pan.ravel() - pan.mean()) * np.sign(loadings[0, 0])
    components[:, 0] = new / np.linalg.norm(new)
    expected = (components @ loadings)[:, 1:].T + bands.mean(axis=1, keepdims=True)
    fused = result(Fusion(as_cube(reduced(truth)), as_cube(pan[None]), "gs", registers=False))
    np.testing.assert_allclose(fused.reshape(12, -1), expected, atol=1e-5)


def test_the_papers_blending_rules():
    blended = blend_approximations(np.array([4.0, 1, 3, 2]), np.array([1.0, 4, 2.5, -1]))
    np.testing.assert_allclose(blended, [4, 4, (3 * 3 + 2.5 * 2.5) / 5.5, 2])
    simulated = np.add.outer(np.arange(4.0), np.arange(4.0))
    np.testing.assert_allclose(blend_details(2 * simulated, simulated), (4 * 2 * simulated + simulated) / 5)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_each_method_sharpens_and_its_tiles_leave_no_seam(method, monkeypatch):
    truth = ground()
    fusion = Fusion(as_cube(reduced(truth)), as_cube(multispectral(truth)), method)
    whole = result(fusion)
    assert rmse(whole, truth) < (0.1 if method == "best" else 0.9) * rmse(enlarged(reduced(truth)), truth)
    monkeypatch.setattr(pair_module, "_TILE_FINE_PIXELS", 57)
    np.testing.assert_allclose(result(fusion), whole, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [1, 1.5, 2, 2.4, 4])
def test_any_ratio(ratio):
    fine = ground(120, 120) if ratio > 1 else ground(60, 60)
    if ratio == 1:  # as other software leaves a cube that it has enlarged
        cube = ndimage.gaussian_filter(fine, (0, 1.2, 1.2))
    else:
        cube = reduced(fine.repeat(10, 1).repeat(10, 2), round(10 * ratio))
    fused = result(Fusion(as_cube(cube), as_cube(multispectral(fine))))
    assert rmse(fused, fine) < 0.25 * rmse(enlarged(cube, ratio), fine)


@pytest.mark.parametrize("shift", [(0.4, -0.7), (-13.3, 7.6)])
def test_registration_finds_a_shift_even_with_reversed_contrast(shift):
    truth = ground(180, 180)
    pan = 1 - ndimage.shift(truth[:6].mean(axis=0), shift)[18:-18, 18:-18]
    found = Fusion(as_cube(reduced(truth[:, 18:-18, 18:-18])), as_cube(pan[None]), "gs").registration
    np.testing.assert_allclose(found.shift, np.divide(shift, 3), atol=0.03)
    assert found.residual < 0.05


@pytest.mark.slow
def test_a_rotation_is_removed_and_a_bend_is_reported(caplog):
    truth = ground(288, 216)
    cube = as_cube(reduced(truth))
    pan = truth[:6].mean(axis=0)
    turned = ndimage.rotate(pan, 0.8, reshape=False, mode="reflect")
    assert Fusion(cube, as_cube(turned[None]), "gs").registration.residual < 0.05
    assert not caplog.messages
    line, sample = np.indices(pan.shape)
    bent = ndimage.map_coordinates(pan, [line, sample + 2.8 * np.cos(line / 288 * 2 * np.pi)], mode="reflect")
    assert 0.5 < Fusion(cube, as_cube(bent[None]), "gs").registration.residual < 0.9
    assert "more than half a pixel" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_no_data_neither_spreads_nor_is_invented(method):
    truth = ground()
    cube = reduced(truth)
    sharp = multispectral(truth)
    cube[:, :10, :7], cube[3, 30, 30], sharp[:, 100:, 90:] = 0, np.nan, np.nan
    fused = result(Fusion(as_cube(cube), as_cube(sharp), method))
    is_missing = (np.isnan(cube).any(axis=0) | (cube[0] == 0)).repeat(3, 0).repeat(3, 1)
    assert (np.isnan(fused) == is_missing).all()
    assert rmse(fused[:, ~is_missing], truth[:, ~is_missing]) < rmse(enlarged(reduced(truth)), truth)


@pytest.mark.parametrize(
    ("cube", "sharp", "message"),
    [
        (as_cube(reduced(ground()), (0, 0), 30), as_cube(ground()[:1], (5000, 0), 10), "do not overlap: the first"),
        (as_cube(reduced(ground()), (0, 0), 30), as_cube(ground()[:1], (1100, 0), 10), "overlap in only 48 x 3"),
        (as_cube(reduced(ground())), as_cube(ground(seed=1)[:1]), "do not seem to overlap"),
        (as_cube(reduced(ground())), as_cube(np.ones((1, 144, 120))), "do not seem to overlap"),
        (as_cube(reduced(ground())), as_cube(np.zeros((1, 144, 120))), "hardly a pixel has data"),
        (as_cube(reduced(ground())), as_cube(ground()[:1, :90]), "differ in shape"),
        (as_cube(ground()[:1]), as_cube(reduced(ground())), "Name the cube first"),
    ],
)
def test_pairs_that_cannot_be_fused(cube, sharp, message):
    with pytest.raises(InputError, match=message):
        Fusion(cube, sharp)


@pytest.mark.slow
def test_a_slanted_swath_a_constant_band_and_the_smallest_pair():
    truth = ground(330, 330)
    truth[2] = 0.5
    line, sample = np.indices((110, 110))
    is_inside = np.abs(sample - 30 - line / 2.5) < 22
    fused = result(Fusion(as_cube(reduced(truth) * is_inside), as_cube(multispectral(truth))))
    is_inside = is_inside.repeat(3, 0).repeat(3, 1)
    assert rmse(fused[:, is_inside], truth[:, is_inside]) < 0.3 * rmse(enlarged(reduced(truth)), truth)
    small = truth[:, :24, :24]
    for method in METHODS:
        assert np.isfinite(result(Fusion(as_cube(reduced(small)), as_cube(multispectral(small)), method))).all()
    assert assess(Fusion(as_cube(reduced(small[:1])), as_cube(small[:1]))).reduced is None


def test_measures_by_hand():
    source = np.array([[1.0, 2], [3, 4]])
    found = band_measures(source + 1, source, np.ones((2, 2), bool))
    expected = [25 / 48, 1, 1, 20 * np.log10(4), np.sqrt(1.25), np.sqrt(2.5), 2]
    np.testing.assert_allclose(list(found.values()), expected)
    scores = compare(np.array([[2.0], [0]]), np.array([[1.0], [1]]), 4)
    assert (scores.ergas, scores.angle_deg) == pytest.approx((25, 45))


@pytest.mark.slow
def test_a_product_and_a_larger_pan_meet_on_the_map(tmp_path):
    truth = 100 * ground(120, 120, bands=242)
    product = write_l1gst(tmp_path / "product", reduced(truth[:, :90, 21:111]).transpose(1, 0, 2))
    pan = write_geotiff(
        tmp_path / "pan.tif", truth[20:40, 14:].mean(axis=0), 10, (CORNER_M[0] - 210, CORNER_M[1] - 140)
    )
    report = cli_json("fuse", product, pan, "--band-set", "clear", "--assess", "-o", tmp_path / "out.hdr")
    assert (report["lines"], report["samples"], report["bands"], report["ratio"]) == (75, 90, 152, [3, 3])
    np.testing.assert_allclose(report["registration"]["shift"], 0, atol=0.02)
    assert len(report["per_band"]["entropy_bits"]) == 152
    with rasterio.open(tmp_path / "out.raw") as image:
        assert image.transform == rasterio.Affine(10, 0, CORNER_M[0], 0, -10, CORNER_M[1] - 150)
        assert image.crs.to_epsg() == 32648
        assert rmse(image.read(20), truth[26, 15:90, 21:111]) < 0.1 * truth[26].std()


def test_the_command_refuses_and_reports(tmp_path):
    truth = ground()
    cube = write_envi(tmp_path / "cube.hdr", reduced(truth).transpose(1, 0, 2), WAVELENGTHS)
    pan = write_envi(tmp_path / "pan.hdr", truth[:1].transpose(1, 0, 2))
    out = ("-o", tmp_path / "out.hdr")
    assert "Did you mean 'wp-gs'" in refusal("fuse", cube, pan, "--method", "wpgs", *out)
    assert "needs green, red and near infrared" in refusal("fuse", cube, pan, "--method", "projection-wavelet", *out)
    assert "also an input" in refusal("fuse", cube, pan, "-o", pan)
    assert not list(tmp_path.glob("*out*"))
    assert "ERGAS" in cli("fuse", cube, pan, "--assess", *out).stdout


def paris(data, sharp, method, registers=True):
    cube = "hyperion-for-pan" if sharp == "pan" else "hyperion"
    pair = (edgehsi.open_cube(data / "hyperion-paris" / name) for name in (cube, f"ali-{sharp}"))
    scores = assess(Fusion(*pair, method, registers)).reduced
    return np.array([scores.ergas, scores.angle_deg])


@pytest.mark.slow
def test_paris_baselines_match_an_independent_implementation(data):
    np.testing.assert_allclose(paris(data, "pan", "gs", registers=False), [6.02, 4.26], atol=0.01)
    np.testing.assert_allclose(paris(data, "pan", "wp-gs", registers=False), [4.95, 3.95], atol=0.01)
    assert paris(data, "pan", "wp-gs")[0] < 0.86 * paris(data, "pan", "gs")[0]


@pytest.mark.slow
def test_best_on_paris(data):
    assert (paris(data, "pan", "best") < [4.3, 3.2]).all()
    assert (paris(data, "multispectral", "best") < [2.5, 1.7]).all()
