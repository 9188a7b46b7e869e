"""The discriminant angle, and the default layer that labelled pixels get. All scenes here are simulated."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import subspace_angles
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import edgehsi
from edgehsi import InputError
from edgehsi.core.bands import Bands
from edgehsi.core.cube import ArrayCube
from edgehsi.core.spectra import LabelMap, Spectra
from edgehsi.formats.hyperion.bands import BANDS, band_set
from edgehsi.model.gathering import LabelledCube, gather_dataset
from edgehsi.scene.recognition import layering, tuning
from edgehsi.scene.recognition.discriminant import DiscriminantSpace
from edgehsi.scene.recognition.inputs import prepare_inputs
from edgehsi.scene.recognition.layers import Layer
from edgehsi.scene.recognition.scene_reader import SceneReader
from edgehsi.steps.base import Examples
from edgehsi_sim.landscape.scene import generate
from tests.support import materials

pytestmark = pytest.mark.filterwarnings("error")

NM = np.linspace(500, 890, 40)
PURE = materials(pixels=4, noise=0)[0]
BY_PIXEL = {"scale": 0, "majority": 1, "clump": 1}
EVERY_CLASS = ("1", "2", "3", "4")


def reader(image):
    """`image` is (lines, samples, bands)."""
    bands = image.shape[2]
    return SceneReader(
        ArrayCube(Path("scene"), image.transpose(0, 2, 1), Bands.of(bands, np.linspace(500, 890, bands)))
    )


def prepare(pixels, labels):
    known = gather_dataset([LabelledCube(pixels.cube, LabelMap(Path("labels"), labels))])
    return prepare_inputs(pixels, known, are_pixels=True)


def run(image, labels, layers=None):
    """Return the map, and the first of the default layers."""
    pixels = reader(image)
    setup = prepare(pixels, labels)
    return layering.recognize(pixels, setup.usable, setup.endmembers, layers or setup.layers)[0], setup.layers[0]


def parcels(side, count, noise, spectra=PURE):
    """Return an image of count x count square parcels, in which no two of a class touch, and its truth."""
    rows = np.arange(side * count) // side
    truth = np.add.outer(rows % 2 * 2, rows % 2) + 1
    return spectra[truth - 1] + np.random.default_rng(0).normal(0, noise, (*truth.shape, spectra.shape[1])), truth


def some_of(truth, count):
    """Keep the labels of `count` random pixels of each class."""
    rng = np.random.default_rng(0)
    labels = np.zeros_like(truth)
    for label in np.unique(truth):
        labels.flat[rng.permutation(np.flatnonzero(truth == label))[:count]] = label
    return labels


def test_the_axes_span_those_of_linear_discriminant_analysis():
    rng = np.random.default_rng(0)
    targets = np.arange(14_000) % 7
    spectra = rng.uniform(1, 2, (7, 12))[targets] + rng.normal(0, 0.02, (14_000, 12)) @ rng.normal(size=(12, 12))
    spectra *= np.exp(rng.normal(0, 1, (14_000, 1)))
    shapes = spectra / np.linalg.norm(spectra, axis=1, keepdims=True)
    expected = LinearDiscriminantAnalysis().fit_transform(shapes, targets)

    directions = DiscriminantSpace.fit(Examples(spectra, targets, 7)).directions(spectra)
    points = directions[:, :-1] / directions[:, -1:]
    assert np.allclose(np.linalg.norm(directions, axis=1), 1)
    assert subspace_angles(points - points.mean(axis=0), expected).max() < 0.1


def test_it_sees_past_what_varies_within_every_class():
    image, truth = parcels(10, 4, 0.001, 0.5 + 0.05 * PURE)
    image += np.random.default_rng(1).normal(0, 0.1, (40, 40, 2)) @ [np.linspace(-1, 1, 40), np.sin(NM / 50)]
    by_angle, by_discriminant = (
        run(image, some_of(truth, 50), [Layer(targets=EVERY_CLASS, metric=metric, endmembers=4, **BY_PIXEL)])[0]
        for metric in ("angle", "discriminant")
    )
    assert (by_angle == truth).mean() < 0.6
    assert (by_discriminant == truth).mean() > 0.9


def test_shade_that_the_labels_never_saw_keeps_its_class():
    image, truth = parcels(10, 4, 0.002, PURE * [[1], [0.8], [0.6], [0.5]])
    labels = some_of(truth, 30)
    image[20:] *= 0.5
    labels[20:] = 0
    assert np.array_equal(run(image, labels)[0], truth)


def test_a_dark_and_a_bright_class_of_one_shape_are_told_apart():
    image, truth = parcels(10, 4, 0.002, np.array([PURE[0], 0.2 * PURE[0], PURE[1], PURE[2]]))
    assert np.array_equal(run(image, some_of(truth, 30))[0], truth)


def test_the_unit_of_the_scene_does_not_matter():
    image, truth = parcels(10, 4, 0.2)
    labels = some_of(truth, 30)
    assert np.array_equal(run(image, labels)[0], run(4096 * image, labels)[0])


def test_one_of_two_classes_may_lie_between_the_materials_of_the_other():
    shapes = PURE / np.linalg.norm(PURE, axis=1, keepdims=True)
    image, parts = parcels(10, 4, 0.001, np.vstack([shapes[:3], shapes[:3].mean(axis=0)]))
    truth = 1 + (parts == 4)
    assert np.array_equal(run(image, some_of(truth, 90))[0], truth)


@pytest.mark.parametrize(("count", "metric"), [(1, "angle"), (2, "discriminant"), (5, "discriminant")])
@pytest.mark.parametrize("noise", [0, 0.005])
def test_few_labelled_pixels_are_enough_for_distinct_classes(count, metric, noise, caplog):
    image, truth = parcels(15, 2, noise)
    found, layer = run(image, some_of(truth, count))
    assert layer.metric == metric
    assert np.array_equal(found, truth)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_a_class_of_one_pixel_is_found_beside_large_ones():
    image, truth = parcels(15, 2, 0.005)
    labels = np.where(truth == 4, some_of(truth, 1), truth)
    found, layer = run(image, labels)
    assert layer.metric == "discriminant"
    assert np.array_equal(found, truth)


def test_one_class_gets_the_spectral_angle():
    image, truth = parcels(10, 2, 0.005)
    labels = truth * (truth == 1)
    found, layer = run(image, labels)
    assert layer.metric == "angle"
    assert (found == 1).all()
    with pytest.raises(InputError, match="needs two classes"):
        run(image, labels, [Layer(targets=("1",), metric="discriminant")])


def test_a_library_gets_the_spectral_angle_however_many_spectra_it_has():
    pixels = reader(parcels(10, 2, 0.005)[0])
    values, labels, _ = materials(pixels=80)
    library = gather_dataset([Spectra(Path("library"), values, Bands.of(40, NM), tuple(map(str, labels)))])
    setup = prepare_inputs(pixels, library, are_pixels=False)
    assert {layer.metric for layer in setup.layers} == {"angle"}
    with pytest.raises(InputError, match="learned from labelled pixels"):
        layering.recognize(pixels, setup.usable, setup.endmembers, [Layer(targets=("1",), metric="discriminant")])


def test_bad_bands_and_pixels_without_data_cost_only_themselves(caplog):
    image, truth = parcels(10, 4, 0.005)
    labels = some_of(truth, 40)
    labels[5, 5] = labels[25, 20] = 1
    image[..., 3] = np.nan
    image[..., 15] = 0
    image[..., 20] = 0.5
    image[5, 5, 12] = np.nan
    image[25, 20] = 0
    image[30, 3, 35] = np.inf
    truth[5, 5] = truth[25, 20] = truth[30, 3] = 0
    assert np.array_equal(run(image, labels)[0], truth)
    assert "spectra are left out" in caplog.text


def test_a_class_whose_pixels_all_lack_data_is_left_out(caplog):
    image, truth = parcels(10, 4, 0.005)
    image[truth == 2, 7] = np.nan
    assert np.array_equal(run(image, some_of(truth, 40))[0], truth * (truth != 2))
    assert "no spectrum of 1 classes: 2" in caplog.text


def test_layers_of_either_metric_follow_each_other():
    image, truth = parcels(10, 4, 0.002)
    layers = [
        Layer(targets=("2",), metric="discriminant", window_nm=(550, 850), derivative=True, **BY_PIXEL),
        Layer(targets=("1", "4"), **BY_PIXEL),
        Layer(targets=("3",), metric="discriminant"),
        Layer(targets=("3",), metric="discriminant"),  # finds nothing left
    ]
    assert np.array_equal(run(image, some_of(truth, 60), layers)[0], truth)


def test_max_angle_leaves_out_a_mixture_of_classes():
    image, truth = parcels(10, 4, 0.005)
    labels = some_of(truth * (truth != 4), 60)
    image[truth == 4] = (image[truth == 1] + image[truth == 2]) / 2
    layer = Layer(targets=("1", "2", "3"), metric="discriminant", max_angle=0.3, **BY_PIXEL)
    assert np.array_equal(run(image, labels, [layer])[0], truth % 4)


@pytest.mark.parametrize("max_mapped_pixels", [100_000, 4000])
def test_large_noisy_parcels_and_tiny_ones_each_get_a_setting_that_suits_them(monkeypatch, max_mapped_pixels):
    monkeypatch.setattr(tuning, "_MAX_MAPPED_PIXELS", max_mapped_pixels)
    scenes = [parcels(24, 4, 0.3), parcels(1, 96, 0.08)]
    results = [run(image, some_of(truth, 150)) for image, truth in scenes]
    (_, for_large), (_, for_tiny) = results
    assert for_large.scale > for_tiny.scale
    for (image, truth), (found, _), other in zip(scenes, results, (for_tiny, for_large), strict=True):
        with_other, _ = run(image, some_of(truth, 150), [other])
        assert (found == truth).mean() > (with_other == truth).mean() + 0.05


def test_a_vote_is_chosen_for_speckle_but_not_where_it_would_erase_a_class(monkeypatch):
    monkeypatch.setattr(tuning, "_SCALES", (0.0,))  # or objects would remove the speckle
    monkeypatch.setattr(tuning, "_USUAL_SCALE", 0.0)
    image, truth = parcels(24, 2, 0.005)
    speckled = image.copy()
    speckled[::3, ::3] = image[::-3, ::-3]
    found, layer = run(speckled, truth)
    assert layer.majority > 1
    assert (found == truth).mean() > 0.98

    image[:, 5::12] = materials(pixels=4, noise=0, seed=1)[0][0]
    truth[:, 5::12] = 5
    found, layer = run(image, truth)
    assert layer.majority == 1
    assert np.array_equal(found, truth)


def test_a_long_scene_is_mapped_in_strips_without_holding_its_bands(monkeypatch):
    monkeypatch.setattr(layering, "_STRIP_PIXELS", 1)
    image, truth = parcels(25, 4, 0.005, materials(bands=200, pixels=4, noise=0)[0])
    labels = np.pad(some_of(truth, 50), ((0, 2900), (0, 0)))
    image = np.tile(image.astype(np.float32), (30, 1, 1))
    truth = np.tile(truth, (30, 1))
    image[1000:1200] = 0
    truth[1000:1200] = 0
    pixels = reader(image)
    setup = prepare(pixels, labels)

    tracemalloc.start()
    try:
        found, _ = layering.recognize(pixels, setup.usable, setup.endmembers, setup.layers)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.array_equal(found, truth)
    assert peak < image.nbytes / 2


@pytest.mark.slow
def test_the_default_beats_the_papers_svm_on_a_shaded_landscape():
    scene = generate(seed=7)
    train, test = scene.split()
    clear = band_set("clear")
    image = scene.reflectance()[:, clear].transpose(0, 2, 1)
    recipe = "savgol(11, 2) | pca(9) | scale | svm(C=100)"
    svm = edgehsi.train(image[train > 0], train[train > 0], recipe, BANDS.positions[clear])
    found, _ = run(image, train)
    assert (found == test)[test > 0].mean() > (svm.predict(image) == test)[test > 0].mean()
