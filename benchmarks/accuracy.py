"""Accuracy on real data. Every recipe is fixed, or chosen on training labels, before test labels are read."""

import argparse
import logging
import time
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import edgehsi
from benchmarks.workloads import print_table
from edgehsi.formats.labels.reader import read_labels
from edgehsi.formats.opening import open_data
from edgehsi.model.from_arrays import dataset_of
from edgehsi.model.recipe import expand_alternatives
from edgehsi.search.auto import SearchLimits, choose, explore
from edgehsi.search.folds import Folds
from edgehsi.search.trials import Trials

FIXED = ["sam", "scale | svm(C=100)", "scale | blocks | svm(C=100)", "scale | svm(C=100) | majority(11)"]
FOR_SCATTERED_LABELS = "mnf({16, 24}) | context({7, 11, 15}, {0.8, 0.95}) | svm(C=100) | {, majority(3)}"
REJECTING = "savgol(11, 2) | snv | pca(12) | svm(C=100) | reject(0.05)"


def by_auto(data, delay_lines):
    started = time.perf_counter()
    limits = SearchLimits(max_delay_lines=delay_lines)
    trials = Trials(data, 145)
    explore(trials, limits)
    return choose(trials, data, limits)[0], time.perf_counter() - started


def by_random_folds(data):
    """Folds like the random split itself, which rewards position."""
    trials = Trials(data, 145)
    fold = np.random.default_rng(0).permutation(len(data.targets)) % 10
    trials.folds = Folds("random pixels", [(fold != each, fold == each) for each in range(10)])
    trials.run(expand_alternatives(FOR_SCATTERED_LABELS))
    return choose(trials, data, SearchLimits(max_delay_lines=8))[0]


def compiled_map(model, image):
    engine = edgehsi.Engine(model, image.shape[1])
    results = [*filter(None, (engine.process(line.T) for line in image)), *engine.flush()]
    return np.array([each.labels for each in results])


def indian_pines(folder):
    with edgehsi.open_cube(folder / "scene.hdr") as cube:
        image = cube[:].transpose(0, 2, 1)
        wavelengths = cube.wavelengths_nm
    for split in ("blocked", "random"):
        training = read_labels(folder / f"{split}-train.hdr").labels
        data = dataset_of(image, training, wavelengths)
        models = [("fixed", edgehsi.train(image, training, recipe, wavelengths)) for recipe in (None, *FIXED)]
        for delay_lines in (0, 8):
            model, seconds = by_auto(data, delay_lines)
            models.append((f"auto, up to {delay_lines} lines, {seconds:.0f} s", model))
        if split == "random":
            models.append(("random folds", by_random_folds(data)))
        truth = read_labels(folder / f"{split}-test.hdr").labels
        nearest = training[training > 0][KDTree(np.argwhere(training)).query(np.argwhere(truth))[1]]
        rows = [("Label of the nearest training pixel", "control", "", f"{np.mean(nearest == truth[truth > 0]):.1%}")]
        for how, model in models:
            accuracy = np.mean((compiled_map(model, image) == truth)[truth > 0])
            rows.append(("`" + model.recipe.replace("|", r"\|") + "`", how, model.delay_lines, f"{accuracy:.1%}"))
        print_table((f"Indian Pines, {split} split", "chosen by", "delay", "OA"), rows)


def unknown_polymers(path):
    """Each polymer is left out in turn. The known ones are tested on five stretches of neighbouring columns."""
    table = open_data(path)
    names = np.array(table.names)
    rows = []
    fold = np.zeros(len(names), int)
    for name in set(names):
        fold[names == name] = np.arange(np.sum(names == name)) * 5 // np.sum(names == name)
    for name in sorted(set(names)):
        rejected = []
        wrongly = []
        for each in range(5):
            training = (names != name) & (fold != each)
            model = edgehsi.train(table.values[training], names[training], REJECTING, table.bands.wavelengths_nm)
            labels = edgehsi.Engine(model, len(names)).process(table.values.T).labels
            rejected += list(labels[names == name] == 0)
            wrongly += list(labels[(names != name) & (fold == each)] == 0)
        rows.append((name, np.sum(names == name), f"{np.mean(rejected):.0%}", f"{np.mean(wrongly):.1%}"))
    print_table(("left out", "spectra", "rejected", "known ones rejected"), rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="A folder with indian-pines/ and polymers/.")
    parser.add_argument("--only", choices=["pines", "polymers"])
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    if options.only != "pines":
        unknown_polymers(options.data / "polymers/polymers.csv")
    if options.only != "polymers":
        indian_pines(options.data / "indian-pines")


if __name__ == "__main__":
    main()
