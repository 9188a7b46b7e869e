import tomllib
from pathlib import Path

import numpy as np
import pytest
import spectral
from scipy import ndimage

import edgehsi
from edgehsi import InputError
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo
from edgehsi.core.cube import ArrayCube
from edgehsi.core.spectra import LabelMap, Spectra
from edgehsi.formats.hyperion.bands import BANDS
from edgehsi.model.gathering import LabelledCube, gather_dataset
from edgehsi.scene.recognition.endmembers import minimum_noise_fraction, pixel_purity, purest_spectra
from edgehsi.scene.recognition.inputs import prepare_inputs
from edgehsi.scene.recognition.layering import recognize
from edgehsi.scene.recognition.layers import Layer, format_layers, read_layers
from edgehsi.scene.recognition.scene_reader import SceneReader
from edgehsi.scene.recognition.tidying import clump, majority, majority_at
from edgehsi_sim.landscape.covers import CLASSES
from tests.support import materials

NM = np.linspace(500, 890, 40)
BY_PIXEL = {"scale": 0, "majority": 1, "clump": 1}


def run(image, labels, layers, library=None):
    """`image` is (lines, samples, bands)."""
    cube = ArrayCube(Path("scene"), image.transpose(0, 2, 1), Bands.of(40, NM))
    known = gather_dataset([library or LabelledCube(cube, LabelMap(Path("labels"), labels))])
    setup = prepare_inputs(SceneReader(cube), known, are_pixels=library is None)
    return recognize(SceneReader(cube), setup.usable, setup.endmembers, layers or setup.layers)


def fields(noise, shading=0.0):
    """Four fields of 20 x 15 pixels."""
    rng = np.random.default_rng(0)
    truth = np.add.outer(np.arange(40) // 20 * 2, np.arange(30) // 15) + 1
    pure = materials(pixels=4, noise=0)[0]
    return pure[truth - 1] * (1 - shading * rng.random((40, 30, 1))) + rng.normal(0, noise, (40, 30, 40)), truth


def test_without_objects_or_tidying_it_is_the_recipe_step():
    image, truth = fields(0.008, 0.3)
    layers = [
        Layer(targets=targets, window_nm=window, derivative=True, max_angle=0.5, **BY_PIXEL)
        for targets, window in ((("2",), (600, 700)), (("1", "4"), (650, 880)), (("3",), (500, 640)))
    ]
    recipe = "derivative | layered([600, 700, 650, 880, 500, 640], [2, 1, 3, 2], 0.5)"
    expected = edgehsi.train(image.reshape(-1, 40), truth.ravel(), recipe, NM).predict(image.reshape(-1, 40))
    labels, reports = run(image, truth, layers)
    assert set(expected) == {0, 1, 2, 3, 4}
    assert np.array_equal(labels.ravel(), expected)
    assert [each.pixels for each in reports] == [np.isin(expected, each).sum() for each in ([2], [1, 4], [3])]


def test_objects_overcome_noise_that_defeats_single_pixels():
    image, truth = fields(0.3)
    every = {**BY_PIXEL, "targets": ("1", "2", "3", "4")}
    assert (run(image, truth, [Layer(**every)])[0] == truth).mean() < 0.85
    assert (run(image, truth, [Layer(**every | {"scale": 12})])[0] == truth).mean() > 0.95


def test_several_endmembers_follow_a_class_of_two_materials():
    image, parts = fields(0.002)
    image[parts == 2] = (image[parts == 1] + image[parts == 4] + 0.1 * image[parts == 2]) / 2
    truth = np.where(parts == 4, 1, parts)
    one, two = (run(image, truth, [Layer(targets=("1", "2", "3"), endmembers=n, max_angle=0.03)])[0] for n in (1, 2))
    assert (one == truth).mean() < 0.8
    assert np.array_equal(two, truth)


def test_pixels_without_data_stay_unclassified_and_other_bands_do_not_matter(caplog):
    image, truth = fields(0.002)
    image[..., 15], image[5, 5, 12], image[25, 20], image[30, 3, 35] = 0, np.nan, 0, np.inf
    labels, _ = run(image, truth, [Layer(targets=("1", "2", "3", "4"), window_nm=(520, 800), derivative=True)])
    truth[5, 5] = truth[25, 20] = 0
    assert np.array_equal(labels, truth)
    assert "Bands 16 hold no data" in caplog.text


def test_a_flat_spectrum_has_no_direction_in_a_derivative():
    image, truth = fields(0.002)
    image[truth == 4] = 0.3
    layer = Layer(targets=("1", "2", "3"), derivative=True)
    assert np.array_equal(run(image, truth, [layer])[0], truth % 4)
    with pytest.raises(InputError, match="'4' is flat in its layer's window"):
        run(image, truth, [layer.model_copy(update={"targets": ("4",)})])


def test_a_layer_may_find_nothing_left():
    image, truth = fields(0.002)
    labels, reports = run(image, truth, [Layer(targets=("1", "2", "3", "4")), Layer(targets=("1",))])
    assert np.array_equal(labels, truth)
    assert (reports[1].objects, reports[1].median_angle) == (0, None)


def test_a_library_is_resampled_and_one_in_other_units_gets_a_warning(caplog):
    image, truth = fields(0.002, 0.5)
    finer = np.linspace(480, 850, 75)
    values = np.array([np.interp(finer, NM, each) for each in materials(pixels=4, noise=0)[0]])
    library = Spectra(Path("library"), values, Bands.of(75, finer), tuple("abcd"))
    assert np.array_equal(run(image, None, None, library)[0], truth)
    assert "the map will be wrong" not in caplog.text
    run(image * np.linspace(5, 0.2, 40), None, None, library)
    assert "the map will be wrong" in caplog.text


def mixtures():
    rng = np.random.default_rng(0)
    pure = materials(pixels=4, noise=0)[0]
    shares = np.exp(30 * ndimage.gaussian_filter(rng.normal(size=(60, 60, 4)), (3, 3, 0)))
    return (shares / shares.sum(axis=2, keepdims=True)) @ pure + rng.normal(0, 0.003, (60, 60, 40)), pure


def test_mnf_matches_spectral_python():
    image, _ = mixtures()
    reference = spectral.mnf(spectral.calc_stats(image), spectral.noise_from_diffs(image, "right")).reduce(image, num=3)
    _, points = minimum_noise_fraction(image, 3)
    assert np.allclose(np.abs(points), np.abs(reference.reshape(-1, 3)), atol=0.05)


def test_purity_is_the_share_of_directions_in_which_a_corner_is_last():
    inside = np.random.default_rng(0).dirichlet(np.ones(3), 500)[:, :2]
    purity = pixel_purity(np.vstack([[[0, 0], [1, 0], [0, 1]], inside]))
    assert np.allclose(purity[:3] / purity.sum(), [0.25, 0.375, 0.375], atol=0.02)
    assert not purity[3:].any()


def test_the_purest_spectra_are_those_that_were_mixed():
    image, pure = mixtures()
    assert spectral.spectral_angles(pure[None], purest_spectra(image, 4))[0].min(axis=1).max() < 0.01
    with pytest.raises(InputError, match="more differing neighbours"):
        purest_spectra(image[:3, :3], 4)


@pytest.mark.parametrize("width", [1, 3, 5])
def test_majority_and_clump_equal_their_definitions(width):
    rng = np.random.default_rng(width)
    reach = width // 2
    within = rng.random((14, 17)) > 0.2
    labels = (rng.choice([0, 0, 0, 3, 700], (14, 17)) * within).astype(np.uint16)
    voted = labels.copy()
    closed = labels.copy()
    for line, sample in np.argwhere(within):
        around = np.s_[max(line - reach, 0) : line + reach + 1, max(sample - reach, 0) : sample + reach + 1]
        votes = np.bincount(labels[around][within[around]]).astype(float)
        votes[labels[line, sample]] += 0.5
        voted[line, sample] = votes.argmax()
    for label in (3, 700):
        filled = ndimage.binary_closing(np.pad(labels == label, 9), np.ones((width, width)))[9:-9, 9:-9]
        closed[filled & within & (closed == 0)] = label
    assert np.array_equal(majority(labels, within, width), voted)
    assert np.array_equal(majority_at(labels, within, width, *np.nonzero(within)), voted[within])
    assert np.array_equal(clump(labels, within, width), closed)


def test_the_preset_has_the_published_bands_and_derivative():
    spectrum = np.random.default_rng(0).random(242)
    for layer, (first, last) in zip(
        read_layers("liu-2019", CLASSES), [(28, 41), (28, 41), (18, 37), (15, 32)], strict=True
    ):
        at = np.arange(first - 1, last)
        slopes = (spectrum[at + 1] - spectrum[at - 1]) / (BANDS.positions[at + 1] - BANDS.positions[at - 1])
        assert np.allclose(layer.view(BANDS).apply(spectrum[None])[0], slopes)


def test_a_preset_takes_other_spellings_and_fewer_classes(caplog):
    classes = [ClassInfo(at, name, (0, 0, 0)) for at, name in enumerate(["River_Water", "FOREST", "snow"], 1)]
    assert [layer.targets for layer in read_layers("liu-2019", classes)] == [("FOREST",), ("River_Water",)]
    assert "no endmember is named irrigated farmland, shrubland" in caplog.text
    assert "stay unclassified: snow" in caplog.text


def test_any_name_survives_the_file(tmp_path):
    names = ('say "x"\\', "a]\n[[layer]]", "林地 🌲", "\x7f\x01")
    layers = (Layer(targets=names, window_nm=(630.5, 763), max_angle=1e-5), Layer(targets=names[:1], derivative=True))
    (tmp_path / "l.toml").write_text(format_layers(layers), encoding="utf-8")
    assert read_layers(str(tmp_path / "l.toml"), [ClassInfo(1, name, (0, 0, 0)) for name in names]) == layers


def test_a_file_is_of_version_1_unless_it_needs_the_metric():
    by_angle = Layer(targets=("sand",))
    older = tomllib.loads(format_layers([by_angle]))
    assert older["version"] == 1
    assert "metric" not in older["layer"][0]
    assert tomllib.loads(format_layers([by_angle, Layer(targets=("forest",), metric="discriminant")]))["version"] == 2


def test_a_stored_file_of_version_2_keeps_its_meaning():
    stored = Path(__file__).parents[2] / "fixtures" / "format-2" / "layers.toml"
    first, second = read_layers(str(stored), CLASSES[-3:])
    assert (first.targets, first.metric, first.window_nm) == (("river water",), "angle", (498, 672))
    assert (second.targets, second.metric, second.scale) == (("sand", "asphalt"), "discriminant", 40)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[layer]]\ntargets = ['sand']", "'version' is missing"),
        ("version = 3\nnew = 1", "Upgrade edgehsi"),
        ("version = 1", "'layer' is missing"),
        ("version = ", "not valid TOML"),
        ("version = 1\n[[layer]]\ntargets = ['snad']", "Did you mean 'sand'"),
        ("version = 1\n[[layer]]\ntargets = ['sand']\nscael = 3", "Did you mean 'scale'"),
        ("version = 2\n[[layer]]\ntargets = ['sand']\nmetric = 'lda'", "'angle' or 'discriminant'"),
        ("version = 1\n[[layer]]\ntargets = ['sand']\nmajority = 4", "odd width"),
        ("version = 1\n[[layer]]\ntargets = ['sand']\nwindow_nm = [9, 1]", r"expected \[low, high\]"),
        ("version = 1\n[[layer]]\ntargets = ['sand']\nmax_angle = 5.7", "max_angle"),
    ],
)
def test_faults_in_the_file_are_named(tmp_path, text, message):
    (tmp_path / "l.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_layers(str(tmp_path / "l.toml"), CLASSES)


def test_a_library_spectrum_with_gaps_costs_only_its_own_class(caplog):
    image, truth = fields(0.002)
    values = materials(pixels=4, noise=0)[0]
    library = Spectra(
        Path("library"), np.vstack([values, [[np.nan] * 35 + [1] * 5], values]), Bands.of(40, NM), tuple("abcdeabcd")
    )
    assert np.array_equal(run(image, None, None, library)[0], truth)
    assert "no spectrum of 1 classes: e" in caplog.text
