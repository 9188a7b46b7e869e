import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import edgehsi
from edgehsi import Flag
from edgehsi.core.bands import Bands
from edgehsi.model.recipe import parse_steps
from edgehsi.steps.base import Examples
from tests.engine.test_compiled_against_reference import CLASSIFIERS
from tests.support import materials

SUPERVISED = [
    text
    for text in CLASSIFIERS
    if text
    not in (
        "kmeans(5)",
        "isodata(3)",
        "sam(1.0)",
        "layered",
        "layered(max_angle=0.9)",
        "svm(10, compress=40)",
        "mindist(1.5)",
    )
]


def compiled(model, spectra):
    return edgehsi.Engine(model, len(spectra)).process(spectra.T)


@pytest.mark.parametrize("text", ["savgol(7, 2)", "savgol(7, 2, 1)", "derivative", "derivative(2)", "bin(4)", "cwt(2)"])
@pytest.mark.parametrize("second_run", [np.arange(985, 1100, 10), np.arange(1400, 1515, 10)], ids=["seam", "gap"])
def test_no_window_crosses_a_seam_or_a_gap(text, second_run):
    (step,) = parse_steps(text)
    step.connect(Bands.of(22, [*range(910, 1010, 10), *second_run]))
    step.fit(Examples(np.ones((1, 22)), np.zeros(1, int), 1))
    level, jumped = step.apply(np.array([np.ones(22), np.where(np.arange(22) < 10, 1, 5)], dtype=float))
    first_run = step.output_bands.segments[0]
    assert np.allclose(jumped[first_run], level[first_run], atol=1e-12)
    assert np.allclose(jumped[first_run.stop :], 5 * level[first_run.stop :], atol=1e-12)


def test_derivatives_are_per_nm_on_an_uneven_or_descending_axis():
    for nm in (np.cumsum(np.linspace(5, 8, 20)), np.linspace(900, 400, 20)):
        slope, curvature = parse_steps("derivative | derivative(2)")
        for step in (slope, curvature):
            step.connect(Bands.of(20, nm))
        assert np.allclose(slope.apply(3 * nm[None]), 3)
        assert np.allclose(curvature.apply(nm[None] ** 2), 2)


@pytest.mark.parametrize("classifier", SUPERVISED)
def test_classes_with_very_few_pixels_break_nothing(classifier):
    spectra, labels, _ = materials(classes=5, pixels=500, noise=0.01)
    chosen = np.concatenate(
        [np.flatnonzero(labels == label)[:count] for label, count in enumerate([80, 80, 80, 2, 1], 1)]
    )
    model = edgehsi.train(spectra[chosen], labels[chosen], f"snv | pca(6) | {classifier}")
    assert len(model.classes) == 5
    assert np.mean((compiled(model, spectra).labels == labels)[labels <= 3]) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("classifier", SUPERVISED)
def test_any_classifier_can_reject_a_new_material_at_the_chosen_false_rate(classifier):
    spectra, labels, _ = materials(classes=5, pixels=5000, noise=0.01)
    known = labels < 5
    model = edgehsi.train(
        spectra[:1500][known[:1500]], labels[:1500][known[:1500]], f"snv | pca(3) | {classifier} | reject(0.1)"
    )
    rejected = compiled(model, spectra[1500:]).flags == Flag.REJECTED
    assert rejected[~known[1500:]].mean() > 0.95
    assert rejected[known[1500:]].mean() == pytest.approx(0.1, abs=0.03)


def test_masks_take_the_background_out_of_training_and_out_of_the_result():
    wavelengths = np.array([550, 670, 800])
    spectra = np.array([[0.1, 0.05, 0.5], [0.3, 0.1, 0.4], [0.3, 0.3, 0.35], [0.02, 0.02, 0.021]])
    for recipe, labels in (("mask(0.1) | sam", [1, 2, 3, 0]), ("mask_index | sam", [1, 2, 0, 0])):
        model = edgehsi.train(spectra, [1, 2, 3, 4], recipe, wavelengths)
        result = compiled(model, spectra)
        assert result.labels.tolist() == labels
        assert np.array_equal(result.flags == Flag.MASKED, result.labels == 0)
        assert len(model.classes) == max(labels)


@pytest.mark.parametrize("k", [3, 5, 9])
def test_isodata_finds_five_separate_clusters_from_any_nearby_guess(k):
    rng = np.random.default_rng(0)
    truth = np.arange(1000) % 5
    points = 10 * np.eye(5)[truth] + rng.normal(0, 0.3, (1000, 5))
    assert adjusted_rand_score(edgehsi.train(points, None, f"isodata({k})").predict(points), truth) == 1


def test_spa_finds_the_few_bands_that_tell_the_classes_apart():
    rng = np.random.default_rng(0)
    labels = np.arange(400) % 4
    spectra = 1 + rng.normal(0, 0.01, (400, 30))
    spectra[:, 7] += 0.3 * (labels % 2)
    spectra[:, 21] += 0.3 * (labels // 2)
    assert np.flatnonzero(edgehsi.train(spectra, labels + 1, "spa | lda").validator.used_bands).tolist() == [7, 21]


def test_a_very_wide_kernel_keeps_its_precision():
    spectra, labels, _ = materials(pixels=2000, noise=0.1)
    model = edgehsi.train(spectra[:300], labels[:300], "svm(C=1e6, gamma=1e-5)")
    assert np.mean(compiled(model, spectra).labels == model.predict(spectra)) >= 0.999


def test_compression_keeps_the_labels_and_reports_its_cost():
    spectra, labels, _ = materials(pixels=4000, noise=0.12)
    exact, small = (
        edgehsi.train(spectra[:600], labels[:600], f"pca(6) | svm(3, compress={most})") for most in ("none", 30)
    )
    changed = np.mean(compiled(small, spectra).labels != exact.predict(spectra))
    assert len(small.classifier.vectors) <= 30 < len(exact.classifier.vectors) / 3
    assert changed < 0.03
    assert small.classifier.compression[3] == pytest.approx(changed, abs=0.015)
    assert "of labels change" in small.classifier.facts()["compressed"]


def test_mrf_converges_on_stripes_that_swapped_class_at_every_sweep():
    spectra, labels, _ = materials(bands=12, classes=2, pixels=400, noise=0.005)
    stripes = np.indices((20, 20))
    for image in (spectra[stripes[0] % 2], spectra[stripes[1] % 2]):
        maps = [edgehsi.train(spectra, labels, f"sam | mrf(sweeps={sweeps})").predict(image) for sweeps in (5, 6, 7)]
        assert np.array_equal(maps[0], maps[1])
        assert np.array_equal(maps[1], maps[2])


def test_reject_catches_a_faint_difference_beside_a_large_variation():
    """Pieces differ in brightness by far more than the unknown material differs from them."""
    spectra, labels, _ = materials(pixels=1200, noise=0.002)
    model = edgehsi.train(spectra[:600], labels[:600], "lda | reject(0.05)")
    assert np.mean(model.predict(spectra[600:]) == 0) < 0.1
    assert np.mean(model.predict(spectra[600:] + 0.008 * np.sin(np.arange(40))) == 0) > 0.95
