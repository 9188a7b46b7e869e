from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from edgehsi import InputError
from edgehsi.model.dataset import Origin
from edgehsi.model.from_arrays import dataset_of
from edgehsi.model.recipe import expand_alternatives
from edgehsi.search import trials
from edgehsi.search.auto import explore
from edgehsi.search.choice import SearchLimits, choose
from edgehsi.search.folds import make_folds
from edgehsi.search.request import RecipeRequest
from edgehsi.search.trials import Trials
from tests.commands import cli, cli_json, refusal
from tests.support import materials, read_map, write_envi


def fields(lines=60, samples=60, noise=0.05):
    """An image of four classes in stripes."""
    labels = np.tile(np.arange(samples) * 4 // samples + 1, (lines, 1))
    spectra, _, _ = materials(bands=16, pixels=4 * labels.size, noise=noise)
    return spectra.reshape(lines, samples, 4, 16)[*np.indices(labels.shape), labels - 1], labels


def test_alternatives_expand_to_every_combination():
    assert expand_alternatives("{snv, } | {pca(4, true), spa | scale} | lda") == [
        "snv | pca(4, true) | lda",
        "snv | spa | scale | lda",
        "pca(4, true) | lda",
        "spa | scale | lda",
    ]


def test_image_folds_test_each_pixel_once_and_never_train_beside_it():
    folds = make_folds(dataset_of(*fields(120, 120)))
    assert (sum(held for _, held in folds.splits) == 1).all()
    for training, held in folds.splits:
        assert not (ndimage.maximum_filter(held.reshape(120, 120), 5).ravel() & training).any()
        assert len(np.unique(fields(120, 120)[1].ravel()[held])) == 4


def test_several_files_are_held_out_whole():
    data = dataset_of(*fields())
    data = replace(data, origins=data.origins * 3, places=data.places + np.outer(data.places[:, 1] // 20, (1, 0, 0)))
    data = replace(data, groups=data.groups * 3 + data.places[:, 0])
    assert [set(data.places[held, 0]) for _, held in make_folds(data).splits] == [{0}, {1}, {2}]


def test_repeats_of_one_piece_do_not_flatter_a_recipe():
    """Labels are random, so anything above chance is memory of a neighbour."""
    rng = np.random.default_rng(0)
    spectra = np.repeat(rng.random((80, 10)), 5, axis=0) + rng.normal(0, 1e-3, (400, 10))
    (trial,) = Trials(dataset_of(spectra, np.repeat(np.arange(80) % 2 + 1, 5)), 32).run(["knn(1)"])
    assert trial.accuracy < 0.65


def test_of_a_large_image_only_strips_with_every_class_are_read(monkeypatch):
    monkeypatch.setattr(trials, "_MAX_IMAGE_VALUES", 50_000)
    image, labels = fields(2000, 20)
    labels[1900:1910] = 5
    data = dataset_of(image, labels)
    lines_read = set()
    origin = Origin(2000, 20, lambda start, stop: lines_read.update(range(start, stop)) or image[start:stop])
    monkeypatch.setattr("edgehsi.model.dataset._VALUE_CHUNK", 48 * 20 * 16)
    comparison = Trials(replace(data, origins=(origin,)), 20)
    assert comparison.run(["lda | majority(3)"])[0].accuracy > 0.5
    assert len(np.unique(comparison.data.targets)) == 5
    assert len(lines_read) < 400


def test_the_best_within_the_limits_comes_first():
    figures = {"slow": (0.99, 5, 0), "late": (0.98, 1, 9), "good": (0.9, 1, 0), "quick": (0.8, 0.1, 0)}
    (tried,) = Trials(dataset_of(*fields(12, 12)), 12).run(["sam"])
    ranked = SearchLimits(2, 8).rank(
        replace(tried, recipe=name, accuracy=oa, milliseconds=ms, delay_lines=delay)
        for name, (oa, ms, delay) in figures.items()
    )
    assert [trial.recipe for trial in ranked] == ["good", "quick", "slow", "late"]


def test_auto_says_why_when_nothing_can_be_fitted():
    image, labels = fields(24, 24)
    data = dataset_of(image * np.nan, labels)
    limits = SearchLimits(max_delay_lines=2)
    explore(comparison := Trials(data, 24), limits, RecipeRequest(is_auto=True))
    with pytest.raises(InputError, match="Every training pixel is saturated"):
        choose(comparison, data, limits)


@pytest.mark.slow
def test_auto_tables_its_candidates_and_uses_space_where_it_may(tmp_path):
    image, labels = fields(24, 24, noise=0.12)
    cube = write_envi(tmp_path / "c.hdr", image.transpose(0, 2, 1).astype(np.float32, order="C"))
    train = (
        "train",
        cube,
        "--labels",
        write_envi(tmp_path / "l.hdr", labels[:, None].astype(np.uint8)),
        "-o",
        tmp_path / "m.ehsi",
    )
    report = cli_json(*train, "--recipe", "auto", "--max-delay-lines", 2)
    candidates = report["candidates"]
    assert len(candidates) > 25
    assert 0 < report["delay_lines"] <= max(each["delay_lines"] for each in candidates) == 2
    assert next(each["oa"] for each in candidates if each["recipe"] == report["recipe"]) >= (
        max(each["oa"] for each in candidates) - 0.02
    )
    assert "No recipe is within the limits" in refusal(*train, "--recipe", "{sam, lda}", "--budget-ms", 0)
    assert "waits for 2 lines" in refusal(*train, "--recipe", "sam | majority(5)", "--max-delay-lines", 1)


def test_clusters_need_no_labels(scan, tmp_path):
    assert (
        len(cli_json("train", scan.cube, *scan.run[4:], "--recipe", "snv | kmeans(4)", "-o", scan.model)["classes"])
        == 4
    )
    cli(*scan.run, "--out", tmp_path / "map.hdr")
    assert len(set(zip(read_map(tmp_path / "map.hdr").ravel(), scan.truth.ravel(), strict=True))) == 4


def test_the_rows_that_spa_names_are_enough_for_a_camera(scan, tmp_path):
    options = ("--labels", scan.labels, *scan.run[4:], "--recipe", "savgol(3, 1) | spa(4) | lda", "-o", scan.model)
    assert "multi-ROI" in cli("train", scan.cube, *options).stdout
    rows = np.concatenate(
        [np.arange(first, first + count) for first, count in cli_json("info", scan.model)["row_ranges"]]
    )
    assert 4 < len(rows) <= 12
    cli(*scan.run, "--out", tmp_path / "all.hdr")
    for path in (scan.cube, scan.dark, scan.white):
        values = np.fromfile(path.with_suffix(".raw"), "u2" if path == scan.cube else "f8").reshape(-1, 24, 37)
        write_envi(path, np.ascontiguousarray(values[:, rows]), scan.wavelengths[rows])
    cli(*scan.run, "--out", tmp_path / "few.hdr")
    assert np.array_equal(read_map(tmp_path / "few.hdr"), read_map(tmp_path / "all.hdr"))


@pytest.mark.slow
def test_the_six_way_comparison_on_real_polymers(data, tmp_path):
    recipe = "savgol | {pca(12), spa} | {lda, knn, svm(C=100)}"
    report = cli_json("train", data / "polymers/polymers.csv", "--recipe", recipe, "-o", tmp_path / "m.ehsi")
    assert (len(report["candidates"]), report["validation"]) == (6, "4 folds of stretches of neighbouring spectra")


@pytest.mark.slow
def test_a_library_of_thousands_gives_its_best_matches(data, tmp_path):
    library = data / "libraries/usgs_splib07_aviris95_envi.hdr"
    assert sum(each["pixels"] for each in cli_json("train", library, "-o", tmp_path / "m.ehsi")["classes"]) > 2000
    results = [each for each in cli_json("run", library, "--model", tmp_path / "m.ehsi")["spectra"] if each["label"]]
    repeats = Counter(each["name"] for each in results)
    alone = [each for each in results if repeats[each["name"]] == 1]
    assert np.mean([each["name"] in [match["class"] for match in each["matches"]] for each in alone]) > 0.99
    assert all(each["matches"][0]["angle"] <= each["matches"][2]["angle"] + 1e-3 for each in results)


@pytest.mark.slow
def test_auto_on_indian_pines(data, tmp_path):
    folder = data / "indian-pines"
    model = tmp_path / "m.ehsi"
    cli("train", folder / "scene.hdr", "--labels", folder / "blocked-train.hdr", "--recipe", "auto", "-o", model)
    cli("run", folder / "scene.hdr", "--model", model, "--out", tmp_path / "map.hdr")
    assert cli_json("evaluate", tmp_path / "map.hdr", "--labels", folder / "blocked-test.hdr")["oa"] >= 0.78
