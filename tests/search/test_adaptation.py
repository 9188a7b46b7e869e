from dataclasses import replace

import numpy as np
import pytest

import edgehsi
from tests.commands import cli, cli_json, refusal, running
from tests.search.pieces import WAVELENGTHS, pieces, write_table
from tests.support import read_map, write_envi

RECIPE = "savgol(7, 2, deriv=1) | snv | lda(auto)"


@pytest.fixture
def model(tmp_path, trained):
    trained(*pieces(0, count=20)[:2], RECIPE, WAVELENGTHS).save(tmp_path / "m.ehsi")
    return tmp_path / "m.ehsi"


def accuracy(model, spectra, names, objects):
    return cli_json("evaluate", write_table(model.parent / "test.csv", spectra, names, objects), "--model", model)["oa"]


def other_instrument(spectra):
    """One with a ripple in its response."""
    return spectra * (1 + 0.25 * np.sin(WAVELENGTHS / 9))


@pytest.mark.parametrize("shift_nm", [-15, 3, 14])
def test_a_shift_is_found_without_labels_and_undone(model, tmp_path, shift_nm):
    spectra, _, objects = pieces(1, shift_nm=shift_nm)
    new = tmp_path / "new.ehsi"
    report = cli_json("adapt", model, write_table(tmp_path / "new.csv", spectra, None, objects), "-o", new)
    assert (report["evidence"], report["shift_applied"]) == ("unlabelled", True)
    assert report["shift_nm"] == pytest.approx(shift_nm, abs=0.3)
    assert report["before"]["unfamiliar"] > 0.5 > report["after"]["unfamiliar"]
    assert accuracy(new, *pieces(2, shift_nm=shift_nm)) == 1

    # Runs compare the material with the class means, which must now be those of the new instrument.
    expected = edgehsi.train(*pieces(0, count=20, shift_nm=shift_nm)[:2], "sam").training.means
    assert np.abs(edgehsi.load_model(new).training.means - expected)[:, 4:-4].max() < 0.01


def test_without_a_shift_the_model_stays_as_it_is(model, tmp_path):
    done = cli("adapt", model, write_table(tmp_path / "new.csv", *pieces(1)), "-o", tmp_path / "new.ehsi")
    assert "the model is unchanged" in done.stdout
    assert not done.stderr
    assert (tmp_path / "new.ehsi").read_bytes() == model.read_bytes()


def test_adapting_again_starts_from_the_original(model, tmp_path):
    for shift_nm, source, target in ((12, model, tmp_path / "a.ehsi"), (-9, tmp_path / "a.ehsi", tmp_path / "b.ehsi")):
        report = cli_json(
            "adapt", source, write_table(tmp_path / "new.csv", *pieces(1, shift_nm=shift_nm)), "-o", target
        )
        assert report["shift_nm"] == pytest.approx(shift_nm, abs=0.3)
        assert report["recipe"] == f"transfer | {RECIPE}"
    back = cli_json(
        "adapt", target, write_table(tmp_path / "new.csv", pieces(1)[0], None, pieces(1)[2]), "-o", tmp_path / "c.ehsi"
    )
    assert back["recipe"] == RECIPE


def test_a_model_without_its_training_sample_is_adapted_by_its_class_means(model, tmp_path):
    loaded = edgehsi.load_model(model)
    replace(loaded, training=replace(loaded.training, sample=None)).save(model)
    table = write_table(tmp_path / "new.csv", *pieces(1, shift_nm=-12))
    assert cli_json("adapt", model, table, "-o", tmp_path / "new.ehsi")["shift_nm"] == pytest.approx(-12, abs=0.5)


def test_an_unlabelled_cube_shows_its_shift_beside_a_dark_belt(tmp_path):
    def scene(seed, shift_nm):
        spectra, names, _ = pieces(seed, count=20, shift_nm=shift_nm)
        belt = np.random.default_rng(seed).normal(0.04, 0.002, (720, 120))
        labels = np.r_[np.unique(names, return_inverse=True)[1] + 2, np.ones(720, int)]
        return np.vstack([spectra, belt]).reshape(32, 30, 120).astype(np.float32), labels.reshape(32, 30)

    edgehsi.train(*scene(0, 0), f"dark_class | {RECIPE}", WAVELENGTHS).save(tmp_path / "m.ehsi")
    image, truth = scene(1, 15)
    cube = write_envi(tmp_path / "c.hdr", image.transpose(0, 2, 1).copy(), WAVELENGTHS)
    assert cli_json("adapt", tmp_path / "m.ehsi", cube, "-o", tmp_path / "n.ehsi")["shift_nm"] == pytest.approx(
        15, abs=0.3
    )
    cli("run", cube, "--model", tmp_path / "n.ehsi", "--out", tmp_path / "map.hdr")
    assert np.array_equal(read_map(tmp_path / "map.hdr"), truth)


@pytest.mark.parametrize("evidence", ["labelled", "paired"])
def test_a_few_samples_move_a_model_to_another_instrument(model, tmp_path, evidence):
    spectra, names, objects = pieces(1, count=2, repeats=1)
    new = write_table(tmp_path / "new.csv", other_instrument(spectra), names, objects)
    old = write_table(tmp_path / "old.csv", spectra[::-1], names[::-1], objects[::-1])
    options = ("--pairs", old) if evidence == "paired" else ()
    report = cli_json("adapt", model, new, *options, "-o", tmp_path / "new.ehsi")
    assert (report["evidence"], report["count"]) == (evidence, 8)

    spectra, names, objects = pieces(2)
    assert accuracy(model, other_instrument(spectra), names, objects) < 0.8
    assert accuracy(tmp_path / "new.ehsi", other_instrument(spectra), names, objects) > 0.95


def test_what_adapt_refuses_and_warns_of(model, tmp_path):
    new = write_table(tmp_path / "new.csv", *pieces(1))
    fewer = write_table(tmp_path / "old.csv", *pieces(2, count=2))
    assert "in both tables" in refusal("adapt", model, new, "--pairs", fewer, "-o", tmp_path / "n.ehsi")
    refusal("adapt", model, new, "-o", model)
    strange = write_table(tmp_path / "strange.csv", other_instrument(pieces(1)[0]), None, pieces(1)[2])
    assert "still unlike the training data" in cli("adapt", model, strange, "-o", tmp_path / "n.ehsi").stderr
    more = write_table(tmp_path / "more.csv", *pieces(1, materials=["PE", "PP", "wood"]))
    assert "no class 'wood'" in cli("adapt", model, more, "-o", tmp_path / "n.ehsi").stderr


@pytest.mark.parametrize(("shift_nm", "codes"), [(0, []), (10, ["material-unfamiliar"])])
@pytest.mark.parametrize("kind", ["table", "cube"])
def test_a_run_says_when_its_material_is_unfamiliar(model, tmp_path, kind, shift_nm, codes):
    spectra, names, objects = pieces(1, count=30, repeats=8, shift_nm=shift_nm)
    source = write_table(tmp_path / "t.csv", spectra, names, objects)
    if kind == "cube":
        source = write_envi(tmp_path / "c.hdr", spectra.reshape(120, 8, 120).transpose(0, 2, 1).copy(), WAVELENGTHS)
    assert cli_json("run", source, "--model", model)["alarm_codes"] == codes


@pytest.mark.slow
def test_a_live_run_raises_the_alarm_while_it_runs(model, tmp_path):
    lines = pieces(1, count=30, repeats=8, shift_nm=10)[0].reshape(120, 8, 120).transpose(0, 2, 1).copy()
    with running(
        "run", write_envi(tmp_path / "c.hdr", lines, WAVELENGTHS), "--model", model, "--rate", 100, "--loop"
    ) as run:
        assert int(run.wait_for(r"(\d+)% of the material is unlike")[1]) > 50


def test_evaluate_scores_a_table_as_scikit_learn_does(model, tmp_path):
    from sklearn import metrics

    spectra, names, _ = pieces(1, shift_nm=13)
    order = np.random.default_rng(0).permutation(len(names))[:100]
    names = np.array(names)[order]
    loaded = edgehsi.load_model(model)
    predicted = [loaded.classes[label - 1].name for label in loaded.predict(spectra[order])]
    table = write_table(tmp_path / "t.csv", spectra[order], names)
    report = cli_json("evaluate", table, "--model", model)
    assert report["oa"] == pytest.approx(metrics.accuracy_score(names, predicted))
    assert report["aa"] == pytest.approx(metrics.balanced_accuracy_score(names, predicted))
    assert report["kappa"] == pytest.approx(metrics.cohen_kappa_score(names, predicted))
    assert report["oa"] < 1
    assert (
        "unlike what the model was trained on"
        in cli("evaluate", table, "--model", model, "--min-accuracy", 1, code=1).stderr
    )


def test_evaluate_knows_training_spectra_and_foreign_names(model, tmp_path, scan):
    assert (
        "also trained on"
        in cli("evaluate", write_table(tmp_path / "t.csv", *pieces(0, count=20)), "--model", model).stderr
    )
    wood = write_table(tmp_path / "w.csv", *pieces(1, materials=["wood"]))
    assert "none of the model's classes" in refusal("evaluate", wood, "--model", model)
    assert "is a cube" in refusal("evaluate", scan.cube, "--model", model)
    assert "either --labels" in refusal("evaluate", wood)
    edgehsi.train(*pieces(0)[:2], f"{RECIPE} | reject", WAVELENGTHS).save(model)
    assert cli_json("evaluate", wood, "--model", model)["unknown_rejected"] == 1
