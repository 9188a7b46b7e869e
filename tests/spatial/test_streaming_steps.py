"""Spatial steps a line at a time, against their whole-image definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import edgehsi
from edgehsi.model.recipe import parse_steps
from edgehsi.steps.base import Patch
from tests.commands import cli_json
from tests.support import read_map

RECIPES = [
    "mindist | majority(3)",
    "mindist | majority(9)",
    "mindist(0.6) | majority(5)",
    "mindist | mrf(0.4, 3)",
    "mindist(0.6) | mrf(sweeps=2) | majority(3)",
    "context(3) | mindist",
    "context(7, 0.9) | mindist | mrf",
    "blocks(0.6, delay=1) | mindist",
    "blocks(delay=4) | context(3) | mindist | majority(3)",
]
TRAINING = np.eye(3)[np.arange(144).reshape(12, 12) // 48] + np.random.default_rng(0).normal(0, 0.2, (12, 12, 3))
MODELS = {
    recipe: edgehsi.train(TRAINING, 10 * (np.arange(144).reshape(12, 12) // 48 + 1), recipe) for recipe in RECIPES
}


@pytest.mark.slow
@pytest.mark.parametrize("recipe", RECIPES)
@settings(max_examples=25)
@given(
    samples=st.sampled_from([1, 2, 5, 17, 70]),
    lengths=st.lists(st.integers(1, 14), min_size=1, max_size=3),
    seed=st.integers(0, 9999),
)
def test_each_stretch_between_gaps_equals_its_whole_image_result(recipe, samples, lengths, seed):
    rng = np.random.default_rng(seed)
    model = MODELS[recipe]
    engine = edgehsi.Engine(model, samples)
    for lines in lengths:
        image = (np.eye(3)[rng.integers(3, size=(lines, samples))] + rng.normal(0, 0.3, (lines, samples, 3))).astype(
            "f4"
        )
        image[rng.random((lines, samples)) < 0.1] = np.nan
        results = [engine.process(line.T) for line in image]
        assert [result is None for result in results] == [number < model.delay_lines for number in range(lines)]
        results = [*filter(None, results), *engine.flush()]
        plain = model.classify(image)
        assert np.array_equal(np.concatenate([each.labels for each in results]), plain.labels)
        assert np.array_equal(np.concatenate([each.flags for each in results]), plain.flags)
        assert np.allclose(np.concatenate([each.scores for each in results]), plain.scores, atol=2e-3)
    assert engine.flush() == []


def test_blocks_join_the_nearest_visited_neighbour_and_are_decided_on_the_mean_so_far():
    (step,) = parse_steps("blocks(threshold=1.5, delay=1)")
    step.limit, image = 1.5, np.array([[0.0, 1, 9], [5, 8, 2], [6, 7, 3]])
    means = step.apply_to_patch(Patch(image[..., None], np.ones((3, 3), bool)))[..., 0]
    assert means.tolist() == [[1, 1, 8.5], [6, 8.5, 1.5], [6, 6, 1.5]]


def test_an_endless_block_and_endless_new_ones_fit_in_the_same_memory():
    model = MODELS["blocks(0.6, delay=1) | mindist"]
    rng = np.random.default_rng(0)
    engine = edgehsi.Engine(model, 8)
    for _ in range(3000):
        line = np.hstack([np.tile([[1.0], [0], [0]], 4), 100 * rng.normal(size=(3, 4))])
        result = engine.process(line)
    assert (result.labels[:4] == 10).all()


def test_a_run_gives_exactly_the_lines_of_its_input(scan, tmp_path):
    recipe = "snv | pca(3) | context(3, 0.1) | svm | majority(3)"
    cli_json("train", scan.cube, "--labels", scan.labels, *scan.run[4:], "--recipe", recipe, "-o", scan.model)
    assert cli_json(*scan.run, "--out", tmp_path / "map.hdr")["lines"] == 60
    dark, white = (edgehsi.open_cube(each)[0] for each in (scan.dark, scan.white))
    expected = edgehsi.load_model(scan.model).predict(((scan.lines - dark) / (white - dark)).transpose(0, 2, 1))
    assert np.array_equal(read_map(tmp_path / "map.hdr"), expected)
