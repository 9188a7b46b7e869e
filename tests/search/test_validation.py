import logging
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, stats

import edgehsi
from edgehsi.api.recipe_search import train_model
from edgehsi.core.affine import Affine
from edgehsi.model.from_arrays import dataset_of
from edgehsi.model.regions import painted_regions
from edgehsi.search.final_fit import compiled_labels
from edgehsi.search.folds import make_folds
from edgehsi.search.request import RecipeRequest
from edgehsi.steps.lda import LinearDiscriminant
from edgehsi_sim import painted_belt
from edgehsi_sim.conveyor import Conveyor
from tests.commands import cli, cli_json, refusal
from tests.search.pieces import WAVELENGTHS, pieces, write_table
from tests.support import materials


@pytest.fixture(scope="module")
def belt():
    conveyor = Conveyor(320, 96, seed=7)
    image, truth = painted_belt.scan(conveyor, 300)
    return conveyor, image, truth, *painted_belt.paint(conveyor, truth)


def test_regions_are_the_connected_areas_of_each_label():
    labels = np.kron(np.random.default_rng(0).choice(3, (20, 17), p=(0.6, 0.2, 0.2)), np.ones((4, 4), int))
    pixels = np.flatnonzero(labels)
    regions = painted_regions(pixels, labels.ravel()[pixels], labels.shape[1])
    expected = sum(ndimage.label(labels == label, np.ones((3, 3)))[0] * 1000 ** (label - 1) for label in (1, 2))
    assert (
        len(set(zip(regions, expected.ravel()[pixels], strict=True)))
        == regions.max() + 1
        == len(np.unique(expected)) - 1
    )


def test_no_painted_flake_is_both_trained_and_validated_on(belt):
    _, image, _, labels, flakes = belt
    data = dataset_of(image, labels)
    for training, held in make_folds(data).splits:
        for flake in flakes:
            inside = np.isin(data.places[:, 1], flake.lines) & np.isin(data.places[:, 2], flake.samples)
            inside &= data.labels == flake.label
            assert not (training[inside].any() and held[inside].any())


def test_one_stroke_on_three_flakes_teaches_every_class_without_a_warning(belt, caplog):
    conveyor, image, truth, labels, _ = belt
    model = edgehsi.train(image, labels, wavelengths_nm=conveyor.bands.wavelengths_nm)
    found = compiled_labels(model, image).reshape(truth.shape)
    assert model.dark_class.label == 1
    assert min(np.mean(found[truth == each.label] == each.label) for each in conveyor.classes) >= 0.97
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize(("number", "step"), [(7, 2), (0, 1), (4, 3)])
def test_a_flake_with_the_wrong_class_is_pointed_out_and_lowers_the_figure(belt, caplog, number, step):
    conveyor, image, _, labels, flakes = belt
    flake = flakes[number]
    labels = labels.copy()
    box = labels[flake.lines.start : flake.lines.stop, flake.samples.start : flake.samples.stop]
    box[box == flake.label] = 2 + (flake.label - 2 + step) % 5

    _, result = train_model(dataset_of(image, labels, conveyor.bands.wavelengths_nm), RecipeRequest())
    (doubt,) = [each for each in result.doubts if each.is_strong]
    assert set(doubt.lines) <= set(flake.lines)
    assert set(doubt.samples) <= set(flake.samples)
    assert doubt.looks_like.label == flake.label
    assert result.kept.accuracy < 0.985
    assert f"lines {doubt.lines[0]}-{doubt.lines[1]}" in caplog.text


@pytest.mark.parametrize(
    ("heading", "options"), [("object", ()), ("Batch no", ()), ("Sample ID", ()), ("tray", ("--group-column", "tray"))]
)
def test_repeats_of_an_object_are_held_out_together_wherever_they_stand(tmp_path, heading, options):
    """The labels are arbitrary, so anything above chance is memory of a repeat."""
    rng = np.random.default_rng(0)
    objects = rng.permutation(np.repeat(np.arange(60), 4))
    spectra = rng.random((60, 120))[objects] + rng.normal(0, 1e-3, (240, 120))
    table = write_table(tmp_path / "t.csv", spectra, np.array(["a", "b"])[objects % 2], objects + 5, heading)
    done = cli("train", table, "--recipe", "knn(1)", *options, "-o", tmp_path / "m.ehsi")
    assert "whole objects" in done.stdout
    assert "ignored the columns" not in done.stderr
    assert cli_json("train", table, "--recipe", "knn(1)", *options, "-o", tmp_path / "m.ehsi")["validated"]["oa"] < 0.7


def test_a_group_column_that_is_missing_is_refused(tmp_path, scan):
    table = write_table(tmp_path / "t.csv", *pieces(0))
    assert "no column 'tray' for --group-column" in refusal("train", table, "--group-column", "tray", "-o", scan.model)
    on_cube = ("train", scan.cube, "--labels", scan.labels, "--group-column", "tray", "-o", scan.model)
    assert "is for a table" in refusal(*on_cube)


def test_the_interval_is_wilsons_over_objects_and_the_simpler_of_equal_recipes_is_kept(tmp_path):
    table = write_table(tmp_path / "t.csv", *pieces(0))
    report = cli_json("train", table, "--recipe", "snv | {svm(C=100), knn(1), lda(auto)}", "-o", tmp_path / "m.ehsi")
    assert {each["oa"] for each in report["candidates"]} == {1}
    assert report["recipe"] == "snv | lda(auto)"
    assert report["validated"]["interval"] == pytest.approx(
        stats.binomtest(48, 48).proportion_ci(method="wilson"), abs=1e-4
    )
    assert report["doubts"] == report["confused"] == []


def test_an_object_with_the_wrong_class_is_named(tmp_path):
    spectra, names, objects = pieces(0)
    names[3:6] = ["PS"] * 3
    done = cli("train", write_table(tmp_path / "t.csv", spectra, names, objects), "-o", tmp_path / "m.ehsi")
    assert "the object 'PE-0-1' is labelled 'PS', but looks like 'PE'" in done.stderr
    assert "worst class: PS" in done.stdout


def test_black_plastics_cannot_be_told_apart(tmp_path):
    spectra, names, objects = pieces(0, count=20)
    is_black = np.isin(names, ["PP", "PS"])
    spectra[is_black] = np.random.default_rng(0).normal(0.04, 0.002, (is_black.sum(), 120))
    report = cli_json("train", write_table(tmp_path / "t.csv", spectra, names, objects), "-o", tmp_path / "m.ehsi")
    assert [pair["classes"] for pair in report["confused"]] == [["PP", "PS"]]


@pytest.mark.parametrize(
    ("recipe", "problem"),
    [
        ("auto | lda", "name none beside it"),
        ("auto | auto", "may stand once"),
        ("{snv, } | auto", "braces"),
        ("auto | snv", "must come before"),
    ],
)
def test_what_cannot_stand_around_auto(recipe, problem):
    with pytest.raises(edgehsi.InputError, match=problem):
        RecipeRequest.of(recipe)


@pytest.mark.slow
def test_auto_keeps_the_steps_around_it_and_rejects_an_unknown_material():
    spectra, names, objects = pieces(0)
    model = edgehsi.train(spectra, names, "bands(1050, 1690) | auto | reject(0.05)", WAVELENGTHS, groups=objects)
    assert model.recipe.startswith("bands(1050, 1690) | ")
    assert model.recipe.endswith(" | reject(0.05)")
    assert np.mean(model.predict(pieces(1, count=40)[0]) == 0) < 0.15
    assert not model.predict(pieces(1, materials=["wood"])[0]).any()


@pytest.mark.parametrize("classifier", ["lda", "lda(auto)", "scale | svm", "maxlik(0.1)", "mnf(8) | lda", "plsda(5)"])
def test_bands_that_vary_only_by_rounding_get_no_weight(classifier):
    """After `continuum`, the first and last band are 1 give or take 1e-16."""
    spectra, names, _ = pieces(0, count=30)
    model = edgehsi.train(spectra, names, f"continuum | {classifier}", WAVELENGTHS)
    new = pieces(1)[0]
    assert np.array_equal(edgehsi.Engine(model, len(new)).process(new.T).labels, model.predict(new))
    assert len(np.unique(model.predict(new))) == 4


def test_a_model_that_the_engine_runs_differently_is_not_saved(tmp_path, monkeypatch):
    lower = LinearDiscriminant.lower
    monkeypatch.setattr(LinearDiscriminant, "lower", lambda step: [Affine.dense(step.weights[::-1]), lower(step)[1]])
    table = write_table(tmp_path / "t.csv", *pieces(0))
    assert "once it is compiled" in refusal("train", table, "--recipe", "lda", "-o", tmp_path / "m.ehsi")
    assert list(tmp_path.iterdir()) == [table]


def test_a_library_with_twins_is_no_disagreement():
    spectra = np.repeat(materials(pixels=40)[0], 2, axis=0) * np.tile([1, 1.7], 40)[:, None]
    assert len(edgehsi.train(spectra, np.arange(1, 81)).classes) == 80


def test_files_that_share_objects_are_not_held_out_whole():
    spectra, names, _ = pieces(0)
    data = dataset_of(spectra, names)
    places = data.places + np.outer(np.arange(len(names)) % 3, (1, 0, 0))
    data = replace(data, origins=data.origins * 3, places=places, groups=np.arange(len(names)) // 3)
    assert make_folds(data).method == "4 folds of whole objects"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "tests", "least"), [("plastic-packaging", ["test", "test-other-day"], 0.95), ("chickpea", ["test"], 0.8)]
)
def test_the_default_on_real_material(data, tmp_path, folder, tests, least):
    assert not cli("train", data / folder / "train.csv", "-o", tmp_path / "m.ehsi").stderr
    for test in tests:
        assert cli_json("evaluate", data / folder / f"{test}.csv", "--model", tmp_path / "m.ehsi")["oa"] >= least


def test_classes_that_overlap_give_no_warning_of_wrong_labels(caplog):
    spectra, labels, _ = materials()
    edgehsi.train(spectra[:, :3], labels)
    assert "Check its label" not in caplog.text


def test_reject_on_spectra_without_noise_keeps_them():
    spectra, labels, _ = materials(pixels=8)
    model = edgehsi.train(np.repeat(spectra[:4], 20, axis=0), np.repeat(labels[:4], 20), "sam | reject")
    assert edgehsi.Engine(model, 8).process(spectra.T).labels.tolist() == [1, 2, 3, 4, 0, 0, 0, 0]
