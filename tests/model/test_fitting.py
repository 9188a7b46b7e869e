import numpy as np
import pytest

import edgehsi
from edgehsi import InputError
from edgehsi.api.labelled_cube import labelled_cube
from edgehsi.core.bands import Bands
from edgehsi.core.cube import ArrayCube
from edgehsi.core.spectra import LabelMap
from edgehsi.engine.reference_choice import CalibrationSettings
from edgehsi.model.fitting import fit
from edgehsi.model.gathering import gather_dataset
from edgehsi.steps.sampling import fair_sample
from tests.support import materials


def test_integer_labels_keep_their_values_and_zero_is_unlabelled(caplog):
    spectra, labels, _ = materials(noise=0.002)
    labels = np.array([0, 0, 7, 300, 65535])[labels]
    model = edgehsi.train(spectra, labels, "snv | sam")
    assert [each.label for each in model.classes] == [7, 300, 65535]
    assert np.array_equal(model.predict(spectra)[labels > 0], labels[labels > 0])
    assert "75 spectra are left out" in caplog.text


def test_names_are_numbered_in_sorted_order():
    spectra, labels, _ = materials(classes=2, noise=0.002)
    model = edgehsi.train(spectra, ["PVC" if label == 1 else "PET" for label in labels], "sam")
    assert [(each.label, each.name) for each in model.classes] == [(1, "PET"), (2, "PVC")]
    assert np.array_equal(model.predict(spectra), 3 - labels)
    assert model.predict(spectra.reshape(3, 100, -1)).shape == (3, 100)


def test_bad_pixels_are_left_out_unless_the_recipe_drops_their_bad_band(caplog):
    spectra, labels, wavelengths = materials()
    spectra[:10, 0] = np.nan
    spectra[10] = 0
    assert sum(edgehsi.train(spectra, labels, "savgol | sam", wavelengths).training.pixels) == 289
    assert "11 of 300 training pixels are left out" in caplog.text
    model = edgehsi.train(spectra, labels, "bands(1000, 1600) | savgol | sam", wavelengths)
    assert sum(model.training.pixels) == 299
    assert model.predict(spectra[:10]).all()


@pytest.mark.parametrize("marker", [np.finfo(np.float32).min, np.finfo(np.float64).max])
def test_no_data_markers_and_masked_labels_are_left_out(marker):
    spectra, labels, _ = materials()
    spectra[0, 5] = marker
    model = edgehsi.train(spectra, np.ma.array(labels, mask=np.arange(300) == 1), "mindist")
    assert np.array_equal(model.training.means, edgehsi.train(spectra[2:], labels[2:], "mindist").training.means)
    assert model.predict(spectra)[0] == 0


def test_a_line_without_counts_is_not_learned_from(scan):
    def means(lines, labels):
        cube = ArrayCube(scan.cube, lines, Bands(24))
        scene = labelled_cube(cube, LabelMap(scan.labels, labels), CalibrationSettings(dark=scan.dark))
        return fit(gather_dataset([scene]), "sam").training.means

    scan.lines[0] = 0  # as a recording gives a lost line
    assert np.array_equal(means(scan.lines, scan.truth), means(scan.lines[1:], scan.truth[1:]))


@pytest.mark.parametrize(
    ("change", "told"),
    [
        ({"labels": np.ones(299)}, "Expected 300 labels"),
        ({"labels": np.full(300, -1)}, "whole numbers"),
        ({"labels": np.full(300, 1.5)}, "whole numbers"),
        ({"labels": np.full(300, 70000)}, "whole numbers"),
        ({"labels": np.zeros(300)}, "No pixel is labelled"),
        ({"labels": np.ones(300), "recipe": "svm"}, "the labels have 1"),
        ({"spectra": np.ones(300)}, r"\(pixels, bands\)"),
        ({"spectra": np.full((300, 40), np.nan)}, "Every training pixel"),
        *(
            ({"spectra": np.tile(np.linspace(0.1, 0.7, 40), (300, 1)), "recipe": recipe}, "the same|several different")
            for recipe in ("plsda", "maxlik", "spa | sam", "pca(2, true) | knn", "mnf | knn", "knn | reject")
        ),
        ({"wavelengths_nm": [1, 2]}, "Expected 40 wavelengths"),
        ({"recipe": "bands(950, 1000) | sam"}, "no wavelengths"),
        ({"recipe": "savgol(41) | sam"}, "longer than"),
        ({"recipe": "pca(41) | sam"}, "41 components"),
    ],
)
def test_bad_input_is_refused(change, told):
    spectra, labels, _ = materials()
    with pytest.raises(InputError, match=told):
        edgehsi.train(**{"spectra": spectra, "labels": labels, "recipe": "sam", **change})


def test_sampling_keeps_small_classes_whole_and_shares_the_rest():
    targets = np.repeat([0, 1, 2], [5000, 3, 800])
    assert np.bincount(targets[fair_sample(targets, 1003)]).tolist() == [500, 3, 500]


@pytest.mark.slow
def test_millions_of_pixels_are_subsampled_and_the_user_is_told(caplog):
    rng = np.random.default_rng(0)
    labels = np.where(np.arange(2_000_000) < 5, 2, 1)
    spectra = rng.random((len(labels), 4), np.float32) + (labels == 2)[:, None] * np.float32([5, 0, 0, 0])
    assert edgehsi.train(spectra, labels, "sam").training.pixels == (199_995, 5)
    assert "200000 of 2000000" in caplog.text
