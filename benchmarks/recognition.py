"""Layered recognition against its paper's baseline, and the time for a full-size scene.

Name `landscape`, `fused`, `pines` or `timing` to run only those parts.
"""

import logging
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np

import edgehsi
from benchmarks.workloads import machine, print_table
from edgehsi.core.cube import ArrayCube
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.hyperion.bands import BANDS, band_set
from edgehsi.formats.labels.reader import read_labels
from edgehsi.model.evaluation import ConfusionMatrix
from edgehsi.model.fitting import fit
from edgehsi.model.gathering import LabelledCube, gather_dataset
from edgehsi.scene.recognition.inputs import prepare_inputs
from edgehsi.scene.recognition.layering import recognize
from edgehsi.scene.recognition.scene_reader import SceneReader
from edgehsi.scene.recognition.suggestion import suggest_angle_layers
from edgehsi.scene.recognition.tidying import majority
from edgehsi.search.folds import make_folds
from edgehsi_sim.landscape.covers import CLASSES
from edgehsi_sim.landscape.files import write_landscape
from edgehsi_sim.landscape.scene import generate

SEEDS = range(3000, 3005)  # kept for measuring: develop on others
PINES = Path(os.environ.get("EDGEHSI_TEST_DATA", Path(__file__).parents[2] / "shared" / "data")) / "indian-pines"
NAMES = {each.label: each.name for each in CLASSES}
BASELINE = "savgol(11, 2) | pca(9) | scale | svm(C=100)"
FUSED_IN_LAYERS = ("Preset as published", "Preset without its 0.1 rad limit", "The default")
EDGEHSI = (sys.executable, "-m", "edgehsi")
SVM_FEATURES = ("savgol(11, 2) | pca(9) | scale", "mnf(16)", "scale", "savgol(11, 2) | snv | scale | pca(40)")
SVM_RECIPES = [f"{features} | svm(C={cost})" for features, cost in product(SVM_FEATURES, (10, 100, 1000))]
VOTE_WIDTHS = (1, 3, 5, 7, 11)


def dataset(cube, labels, names):
    return gather_dataset([LabelledCube(cube, LabelMap(Path("labels"), labels, names))])


def by_recipe(recipe):
    return lambda cube, train, names: fit(dataset(cube, train, names), recipe).predict(cube[:].transpose(0, 2, 1))


def in_layers(preset=None, purest=None, by_angle=False, **change):
    """`by_angle` takes the windows that are suggested for the spectral angle, and `change` alters every layer."""

    def method(cube, train, names):
        setup = prepare_inputs(SceneReader(cube), dataset(cube, train, names), True, preset, purest)
        layers = suggest_angle_layers(setup.endmembers, cube.bands.select(setup.usable)) if by_angle else setup.layers
        layers = [layer.model_copy(update=change) for layer in layers]
        return recognize(SceneReader(cube), setup.usable, setup.endmembers, layers)[0]

    return method


def tuned_svm(cube, train, names):
    """Chooses an SVM's features and C, and then a majority vote's width, on the folds that choose a layer's scale."""
    data = dataset(cube, train, names)
    image = cube[:].transpose(0, 2, 1)
    everywhere = np.ones(train.shape, dtype=bool)
    splits = [(data.take(training), data.take(held)) for training, held in make_folds(data).splits]

    def recipe_hits(recipe):
        return sum((fit(training, recipe).predict(held.spectra) == held.labels).sum() for training, held in splits)

    recipe = max(SVM_RECIPES, key=recipe_hits)
    hits = np.zeros(len(VOTE_WIDTHS))
    for training, held in splits:
        found = fit(training, recipe).predict(image)
        _, lines, samples = held.places.T
        hits += [(majority(found, everywhere, width)[lines, samples] == held.labels).sum() for width in VOTE_WIDTHS]
    width = VOTE_WIDTHS[hits.argmax()]
    print(f"Tuning chose {recipe} | majority({width})", file=sys.stderr)
    return majority(fit(data, recipe).predict(image), everywhere, width)


PUBLISHED = {
    "Preset as published": in_layers("liu-2019"),
    "Preset as published, `--purest 18`": in_layers("liu-2019", 18),
    "Preset without its 0.1 rad limit": in_layers("liu-2019", max_angle=None),
}
GENERAL = {
    "The default": in_layers(),
    "Suggested windows, by the spectral angle": in_layers(by_angle=True),
    "The `layered` step, pixel by pixel": by_recipe("layered"),
    "`sam`, pixel by pixel": by_recipe("sam"),
    "The paper's baseline": by_recipe(BASELINE),
    "The baseline, then `majority(3)`": by_recipe(f"{BASELINE} | majority(3)"),
    "A tuned SVM and vote": tuned_svm,
}


def scores(methods, cube, train, test, names):
    agreements = (ConfusionMatrix.of(test, method(cube, train, names)) for method in methods.values())
    return np.array([(each.oa, each.kappa) for each in agreements])


def print_scores(methods, columns):
    rows = [
        (name, *(f"{100 * column[row, 0]:.1f} / {column[row, 1]:.2f}" for column in columns.values()))
        for row, name in enumerate(methods)
    ]
    print_table(("OA, % / kappa", *columns), rows)


def landscape():
    methods = PUBLISHED | GENERAL
    results = {}
    for seed, (title, shading, is_reflectance) in product(
        SEEDS, (("Level", False, True), ("Shaded", True, True), ("Shaded, as radiance", True, False))
    ):
        scene = generate(seed=seed, shading=shading)
        cube = ArrayCube(Path("landscape"), scene.reflectance() if is_reflectance else scene.radiance, BANDS)
        cube.good_bands = band_set("clear")
        results.setdefault(title, []).append(scores(methods, cube, *scene.split(), NAMES))
    print_scores(methods, {title: np.mean(each, axis=0) for title, each in results.items()})

    # A mean can hide a loss, so the default is also compared scene by scene.
    accuracies = dict(zip(methods, 100 * np.concatenate(list(results.values()))[..., 0].T, strict=True))
    leads = {name: accuracies["The default"] - accuracies[name] for name in methods if name != "The default"}
    rows = [
        (name, f"{(lead > 0).sum()} of {len(lead)}", f"{lead.min():.1f} to {lead.max():.1f}")
        for name, lead in leads.items()
    ]
    print_table(("The default against", "Scenes won", "Lead, points"), rows)


def fused():
    """The paper's two whole chains, judged on the 10 m cells of the test pixels."""
    chains = {
        "wp-gs": {name: (PUBLISHED | GENERAL)[name] for name in FUSED_IN_LAYERS},
        "gs": {"The paper's baseline": by_recipe(BASELINE)},
    }
    columns = {}
    for title, shading in (("Level", False), ("Shaded", True)):
        scene = generate(seed=SEEDS[0], shading=shading)
        rows = []
        train, test = (np.kron(labels, np.ones((3, 3), np.uint8)) for labels in scene.split())
        with tempfile.TemporaryDirectory() as folder:
            write_landscape(Path(folder), scene, reflectance=True)
            for fusion, methods in chains.items():
                arguments = ["fuse", "reflectance.hdr", "pan.tif", "--method", fusion, "-o", "fused.hdr"]
                subprocess.run([*EDGEHSI, *arguments], cwd=folder, check=True, stdout=subprocess.DEVNULL)
                with edgehsi.open_cube(Path(folder) / "fused.hdr") as cube:
                    truth = scene.fine_truth
                    rows.append(scores(methods, cube, train * (train == truth), truth * (test != 0), NAMES))
        columns[title] = np.vstack(rows)
    print_scores([f"{name}, after `{fusion}`" for fusion, methods in chains.items() for name in methods], columns)


def pines():
    if not PINES.is_dir():
        print(f"Indian Pines and its splits are not in {PINES}. Set EDGEHSI_TEST_DATA.\n")
        return
    columns = {}
    with edgehsi.open_cube(PINES / "scene.hdr") as cube:
        for split in ("blocked", "random"):
            train, test = (read_labels(PINES / f"{split}-{part}.hdr").labels for part in ("train", "test"))
            columns[f"{split.capitalize()} split"] = scores(GENERAL, cube, train, test, {})
    print_scores(GENERAL, columns)


def write_full_size(folder):
    write_landscape(folder, generate(3400, 256))


def timing():
    """Whole commands, from start-up to the written map. The first has the kernel compiled, and is not shown."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        with ProcessPoolExecutor(1) as pool:  # a command's peak memory starts from its parent's
            pool.submit(write_full_size, Path(folder)).result()
        command = [*EDGEHSI, "recognize", "hyperion", "--labels", "train.hdr", "-o", "map.hdr"]
        for options in ("--layers liu-2019", "--layers liu-2019", "--layers liu-2019 --purest 18", ""):
            started = time.perf_counter()
            process = subprocess.Popen([*command, *options.split()], cwd=folder, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                raise SystemExit(f"recognize {options} failed")
            rows.append((options or "the default", f"{time.perf_counter() - started:.1f}", usage.ru_maxrss // 1024))
    print_table(("3,400 x 256 x 242, L1Gst", "Seconds", "Peak MiB"), rows[1:])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print(machine(), end="\n\n")
    parts = {"timing": timing, "landscape": landscape, "fused": fused, "pines": pines}
    for part in sys.argv[1:] or parts:
        parts[part]()
