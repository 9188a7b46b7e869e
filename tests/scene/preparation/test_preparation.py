from datetime import date
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import edgehsi
from edgehsi.core.bands import Bands
from edgehsi.core.cube import ArrayCube
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import LabelMap, Spectra
from edgehsi.formats.opening import open_data
from edgehsi.scene.preparation.corrected import CorrectedCube, quantile
from edgehsi.scene.preparation.detector import correct_detector
from edgehsi.scene.preparation.reflectance import black_body_sun, dark_object, empirical_line
from edgehsi_sim.hyperion_product import write_l1gst
from tests.commands import cli, cli_json, refusal
from tests.support import write_envi

NM = np.linspace(450, 940, 50)


def reflectance(lines=300, samples=64, nm=NM[:, None]):
    """Three smooth materials in patches. `nm` may differ from column to column."""
    rng = np.random.default_rng(0)
    shares = np.exp(8 * ndimage.gaussian_filter(rng.normal(size=(3, lines, 1, samples)), (0, 2, 0, 2)))
    spectra = (0.05 + 0.4 / (1 + np.exp((715 - nm) / 25)), 0.1 - nm / 15_000, 0.1 + nm / 3000)
    return sum(share * spectrum for share, spectrum in zip(shares, spectra, strict=True)) / shares.sum(axis=0)


def sunlight(nm):
    return 400 * (1 - sum(0.4 * np.exp(-(((nm - centre) / 14) ** 2)) for centre in (590, 762, 820)))


def noisy(values):
    return values + np.random.default_rng(1).normal(0, 0.002 * values.mean(), values.shape)


def corrected(values, nm=NM, repair=False, destripe=False, desmile=False):
    cube = CorrectedCube(ArrayCube(Path("scene"), values, Bands(values.shape[1], nm)))
    report = correct_detector(cube, repair, destripe, desmile)
    return cube[:], report


def rmse(one, other):
    return np.sqrt(np.nanmean((one - other) ** 2))


def with_stripes(clean, gain=0.03):
    rng = np.random.default_rng(2)
    level = np.nanmean(clean, axis=(0, 2))[:, None]
    return clean * rng.normal(1, gain, clean.shape[1:]) + rng.normal(0, gain / 3, clean.shape[1:]) * level


def test_quantiles_equal_numpys():
    values = np.random.default_rng(0).normal(size=(20, 7))
    values[values > 0.5] = np.nan
    np.testing.assert_allclose(quantile(values, 0.3), np.nanquantile(values, 0.3, axis=0))


def test_bad_lines_are_repaired_better_than_by_their_neighbours_mean():
    clean = noisy(reflectance())
    raw = clean.copy()
    raw[:, 5, 10], raw[:, 9, 0], raw[:, 20, 30:32], raw[:, 30, 40], raw[:, :, 50] = 0, 0, 7, np.nan, 0
    raw[:, 40, 20] += np.random.default_rng(0).normal(0, 1, 300)
    repaired, report = corrected(raw, repair=True)
    assert report["bad_lines"] == {"found": 56, "beyond_repair": 0}
    np.testing.assert_array_equal(repaired[raw == clean], clean[raw == clean].astype(np.float32))
    assert np.abs(repaired - clean).max() < 0.1
    assert rmse(repaired[:, 5, 10], clean[:, 5, 10]) < 0.5 * rmse(clean[:, 5, [9, 11]].mean(axis=1), clean[:, 5, 10])


def test_stripes_go_and_an_edge_along_the_track_stays():
    clean = noisy(reflectance())
    clean[:, :, 40:] *= 1.6
    clean[:40, :, :9] = np.nan
    striped = with_stripes(clean)
    assert rmse(corrected(striped, destripe=True)[0], clean) < 0.5 * rmse(striped, clean)
    assert rmse(corrected(clean, destripe=True)[0], clean) < 0.01 * np.nanmean(clean)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hyperion-paris/hyperion", "indian-pines/scene"])
def test_real_scenes_with_added_stripes(data, name):
    cube = edgehsi.open_cube(data / name)
    clean = cube[:].astype(np.float64)
    striped = with_stripes(clean)
    assert rmse(corrected(striped, cube.wavelengths_nm, destripe=True)[0], clean) < 0.6 * rmse(striped, clean)
    untouched, report = corrected(clean, cube.wavelengths_nm, True, True, False)
    assert report["bad_lines"]["found"] == 0
    assert rmse(untouched, clean) < 0.01 * clean.mean()


def test_smile_is_measured_and_removed_and_none_is_invented():
    smile_nm = 3 * np.linspace(-1, 1, 64) ** 2
    shifted = NM[:, None] + smile_nm - smile_nm.mean()
    straight, bent = (noisy(reflectance(nm=nm) * sunlight(nm)) for nm in (NM[:, None], shifted))
    repaired, report = corrected(bent, desmile=True)
    assert report["smile"][0]["span"] == pytest.approx(3, rel=0.25)
    assert rmse(repaired, straight) < 0.35 * rmse(bent, straight)
    np.testing.assert_allclose(corrected(straight, desmile=True)[0], straight, rtol=1e-3, atol=0.02)


def test_projected_and_tiny_scenes_are_refused():
    values = reflectance(60)
    with pytest.raises(InputError, match="needs 16 lines"):
        corrected(values[:5], destripe=True)
    line, sample = np.indices((60, 64))
    with pytest.raises(InputError, match="map-projected"):
        corrected(values * (np.abs(sample - 22 - line / 3) < 20)[:, None], destripe=True)


@pytest.fixture
def lit(tmp_path):
    """Radiance with haze, of ground with a dark, a grey and a white target."""
    truth = reflectance(40, 30)
    truth[:3, :, :5] = 0.01
    truth[5:8, :, :5] = 0.3
    truth[10:13, :, :5] = 0.9
    radiance = truth * sunlight(NM)[:, None] + 3e6 / NM[:, None] ** 2
    radiance[20, :, 20] = np.nan
    write_envi(tmp_path / "scene.hdr", radiance, NM, "map info = {UTM, 1, 1, 500, 900, 2, 2, 33, North}\n")
    heading = "class,first_line,last_line,first_sample,last_sample\n"
    (tmp_path / "white.csv").write_text(heading + "white,10,12,0,4\n")
    (tmp_path / "both.csv").write_text(heading + "white,10,12,0,4\ngrey,5,7,0,4\n")
    known = {"batch,kind": range(400, 901, 5), "a,grey": [0.3] * 101, "a,white": [0.9] * 101}  # needs --name-column
    (tmp_path / "known.csv").write_text("".join(f"{name},{','.join(map(str, row))}\n" for name, row in known.items()))
    (tmp_path / "sun.csv").write_text("nm,sun\n" + "".join(f"{nm},{sunlight(nm) * 2 * np.pi}\n" for nm in NM))
    return truth, radiance


def prepared(folder, *flags):
    done = cli("prepare", "scene.hdr", "-o", "out.hdr", "--reflectance", *flags, cwd=folder)
    with edgehsi.open_cube(folder / "out.hdr") as cube:
        assert "500, 900" in cube.georeference["map info"]
        return cube[:], cube.good_bands, done.stderr


def test_the_four_kinds_of_reflectance(lit, tmp_path):
    truth, radiance = lit
    truth[20, :, 20] = np.nan
    average = np.nanmean(radiance, axis=(0, 2))[:, None]
    np.testing.assert_allclose(prepared(tmp_path, "internal-average")[0], radiance / average, rtol=1e-5)
    flat = prepared(tmp_path, "flat-field", "--targets", "white.csv")[0]
    np.testing.assert_allclose(flat, radiance / radiance[10, :, :1], rtol=1e-5)
    hazeless = prepared(tmp_path, "dark-object", "--spectra", "sun.csv", "--sun-elevation", 30)[0]
    np.testing.assert_allclose(hazeless, truth, atol=1e-5)
    known = ("--spectra", "known.csv", "--name-column", "kind")
    values, good, notes = prepared(tmp_path, "empirical-line", "--targets", "both.csv", *known)
    np.testing.assert_array_equal(good, NM <= 900)
    np.testing.assert_allclose(values[:, good], truth[:, good], atol=1e-5)
    assert "Bands 47-50 have no signal or no known spectrum" in notes


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "nothing to do"),
        ("--reflectance flat-field", "needs --targets"),
        ("--destripe --targets white.csv", "no use without --reflectance"),
        ("--reflectance dark-object", "Give --sun-elevation"),
        ("--reflectance empirical-line --targets both.csv --spectra sun.csv", "no spectrum named 'grey', 'white'"),
    ],
)
def test_refusals(lit, tmp_path, flags, message):
    assert message in refusal("prepare", "scene.hdr", "-o", "out.hdr", *flags.split(), cwd=tmp_path)
    assert not list(tmp_path.glob("*out*"))


def test_the_bad_bands_of_known_spectra_give_no_reflectance():
    cube = ArrayCube(Path("scene"), np.full((1, 50, 1), 8.0), Bands(50, NM))
    good = np.arange(50) != 7
    known = Spectra(Path("known"), np.where(good, 0.4, 99)[None], cube.bands, ("1",), good)
    rescale = empirical_line(cube, LabelMap(Path("targets"), np.ones((1, 1), np.uint16)), known)
    np.testing.assert_allclose(rescale.gain, np.where(good, 0.05, np.nan))


def test_the_sun_as_a_black_body_and_its_distance(data):
    table = open_data(data / "hyperion-tables/Hyperion_Spectral_Irradiance.txt")
    ratios = black_body_sun(table.bands.wavelengths_nm)[7:224] / table.values[0, 7:224]
    assert np.abs(ratios - 1).max() < 0.2
    cube = CorrectedCube(ArrayCube(Path("scene"), 100 * reflectance(20), Bands(50, NM)))
    july, january = (dark_object(cube, 45, date(2010, month, 4), None).gain for month in (7, 1))
    np.testing.assert_allclose(july / january, (1.0167 / 0.9833) ** 2, rtol=1e-3)


@pytest.mark.slow
def test_a_product_through_every_step(tmp_path):
    product = write_l1gst(
        tmp_path / "product", with_stripes(30 * reflectance(40, 24, np.linspace(400, 900, 242)[:, None]))
    )
    flags = ("--repair", "--destripe", "--desmile", "--reflectance", "dark-object", "--band-set", "clear")
    report = cli_json("prepare", product, *flags, "-o", tmp_path / "out.hdr")
    assert [(each["first_band"], each["last_band"]) for each in report["smile"]] == [(8, 57), (79, 221)]
    with edgehsi.open_cube(tmp_path / "out.hdr") as cube:
        assert cube.good_bands.sum() == 152
        assert np.isfinite(cube[:][:, cube.good_bands]).all()


def test_no_smile_is_removed_from_a_whisk_broom_scene_and_an_added_one_is(data):
    with edgehsi.open_cube(data / "indian-pines" / "scene.hdr") as cube:
        values = cube[:].astype(np.float32)
    untouched, report = corrected(values, cube.wavelengths_nm, desmile=True)
    assert [each["span"] for each in report["smile"]] == [None] * 5
    assert np.array_equal(untouched, values)

    detector = values[:, 31:94]
    for sample, shift in enumerate(0.3 * np.linspace(-1, 1, 145) ** 2):
        detector[..., sample] = ndimage.shift(detector[..., sample], (0, -shift), mode="nearest")
    spans = [each["span"] for each in corrected(values, cube.wavelengths_nm, desmile=True)[1]["smile"]]
    assert spans == [None, pytest.approx(0.3 * 9.6, rel=0.35), None, None, None]


def test_ground_that_changes_across_one_stretch_of_the_track_is_no_smile():
    values = noisy(reflectance() * sunlight(NM[:, None]))
    shifted = NM[:, None] + 6 * np.linspace(-1, 1, 64) ** 2
    values[:75] = noisy(reflectance(75) * sunlight(shifted))
    assert corrected(values, desmile=True)[1]["smile"][0]["span"] is None


@pytest.mark.parametrize("elevation", [15, 60])
def test_dark_object_on_rescaled_radiance_is_reported_at_any_sun(data, tmp_path, elevation):
    flags = ("--reflectance", "dark-object", "--sun-elevation", elevation, "-o", tmp_path / "out.hdr")
    assert "not plausible" in cli("prepare", data / "hyperion-paris" / "hyperion.hdr", *flags).stderr


def test_a_flat_field_that_is_darker_than_the_scene_is_reported(tmp_path):
    values = reflectance(20, 16).astype(np.float32)
    (tmp_path / "field.csv").write_text("class,x0,x1,y0,y1\nsand,0,3,0,3\n")
    for level, is_reported in ((0.6, False), (0.03, True)):
        values[:4, :, :4] = level
        flags = ("--reflectance", "flat-field", "--targets", tmp_path / "field.csv", "-o", tmp_path / "out.hdr")
        done = cli("prepare", write_envi(tmp_path / "a.hdr", values, NM), *flags)
        assert ("should be brighter" in done.stderr) == is_reported
