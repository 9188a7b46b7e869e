"""Accuracy on real data, through the command line. Every recipe is fixed, or chosen on training labels alone."""

import argparse
import csv
import json
import logging
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import edgehsi
from benchmarks.workloads import RECIPES, machine, median_microseconds, print_table, reference_workload
from edgehsi.formats.labels.reader import read_labels
from edgehsi.search.final_fit import compiled_labels
from edgehsi_sim.conveyor import Conveyor
from edgehsi_sim.painted_belt import paint, scan

TESTS = {
    "plastic-packaging": ("test", "test-other-day"),
    "chickpea": ("test",),
    "tablets": ("test", "test-instrument2"),
}
SHIFTS_NM = (0, 3, -3, 7, -7, 15, -15)
PAIRS = 5
PLAIN_SVM = "scale | pca(32) | svm(C=100)"
ON_PINES = ("sam", "scale | svm(C=100)", "scale | blocks | svm(C=100)", "scale | svm(C=100) | majority(11)")
BELT_SEEDS = range(101, 111)


def command(*arguments):
    """Run edgehsi, and return its JSON report."""
    line = [sys.executable, "-m", "edgehsi", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(line, capture_output=True, text=True, check=True).stdout)


def train(model, *arguments):
    """Train a model, and return the report with the seconds that the whole command took."""
    started = time.perf_counter()
    return {**command("train", *arguments, "-o", model), "seconds": time.perf_counter() - started}


def accuracy(table, model):
    return 100 * command("evaluate", table, "--model", model)["oa"]


def as_code(recipe):
    return "`" + recipe.replace("|", r"\|") + "`"


def sorting_material(data, work):
    rows = []
    for name, tests in TESTS.items():
        models = [work / f"{kind}.ehsi" for kind in ("svm", "default", "auto")]
        options = (("--recipe", PLAIN_SVM), (), ("--recipe", "auto"))
        _, default, auto = (
            train(model, data / name / "train.csv", *each) for model, each in zip(models, options, strict=True)
        )
        print(
            f"{name}: {default['recipe']} in {default['seconds']:.1f} s; "
            f"auto: {auto['recipe']} in {auto['seconds']:.0f} s"
        )
        low, high = (100 * each for each in default["validated"]["interval"])
        validated = f"{100 * default['validated']['oa']:.1f} ({low:.0f}-{high:.0f})"
        for test in tests:
            table = data / name / f"{test}.csv"
            alarms = command("run", table, "--model", models[1])["alarm_codes"]
            figures = [f"{accuracy(table, model):.1f}" for model in models]
            rows.append((name, test, *figures, validated, "yes" if "material-unfamiliar" in alarms else "no"))
    print_table(("set", "test", "plain SVM", "default", "`auto`", "the default validated", "alarm"), rows)


def unknown_material(data, work):
    folder = data / "plastic-packaging"
    rows = []
    for recipe in ("auto | reject(0.05)", "savgol(11, 2) | snv | pca(12) | svm(C=100) | reject(0.05)"):
        kept = train(work / "m.ehsi", folder / "train.csv", "--recipe", recipe)["recipe"]
        tests = {"unknown": "unknown_rejected", "test": "rejected", "test-other-day": "rejected"}
        shares = (
            command("evaluate", folder / f"{name}.csv", "--model", work / "m.ehsi")[key] for name, key in tests.items()
        )
        rows.append((as_code(recipe), as_code(kept), *(f"{100 * share:.1f}" for share in shares)))
    print_table(("asked for", "kept", "unknown caught", "test rejected", "other day rejected"), rows)


def foreign_objects(data, work):
    folder = data / "rice-with-eraser"
    scene = (folder / "scan.hdr", "--white", folder / "scan-white.hdr")
    train(work / "m.ehsi", *scene, "--labels", folder / "train-all-good.hdr", "--recipe", "anomaly(0.001)")
    command("run", *scene, "--model", work / "m.ehsi", "--out", work / "map.hdr", "--objects", work / "objects.csv")
    is_found = read_labels(work / "map.hdr").labels == 2
    truth = read_labels(folder / "test-truth.hdr")
    is_eraser = truth.labels == max(truth.names)
    is_good = (truth.labels > 0) & ~is_eraser
    with (work / "objects.csv").open(encoding="utf-8-sig") as stream:
        centres = [
            (round(float(row["centroid_line"])), round(float(row["centroid_sample"]))) for row in csv.DictReader(stream)
        ]
    false = sum(distance > 3 for distance in KDTree(np.argwhere(is_eraser)).query(centres)[0])
    row = (f"{100 * is_found[is_eraser].mean():.1f}", f"{100 * is_found[is_good].mean():.2f}", len(centres), false)
    print_table(("eraser found", "good pixels called foreign", "objects", "false objects"), [row])


def read_rows(path):
    with path.open() as stream:
        return list(csv.reader(stream))


def write_rows(path, rows):
    with path.open("w", newline="") as stream:
        csv.writer(stream).writerows(rows)
    return path


def shifted(rows, shift_nm):
    """Return a table as an instrument would measure it whose bands see `shift_nm` above their stated centres."""
    centres = np.array(rows[0][2:], float)
    return [
        rows[0],
        *([*row[:2], *np.interp(centres + shift_nm, centres, np.array(row[2:], float))] for row in rows[1:]),
    ]


def adaptation(data, work):
    model = work / "m.ehsi"
    adapted = work / "adapted.ehsi"
    rows = []
    for name, tests in TESTS.items():
        train(model, data / name / "train.csv")
        for test in tests:
            cells = []
            for shift_nm in SHIFTS_NM if test == "test" else (0,):
                table = shifted(read_rows(data / name / f"{test}.csv"), shift_nm)
                command(
                    "adapt",
                    model,
                    write_rows(work / "unlabelled.csv", [row[2:] for row in table]),
                    "--spectra-in",
                    "rows",
                    "-o",
                    adapted,
                )
                labelled = write_rows(work / "labelled.csv", table)
                cells.append(f"{accuracy(labelled, model):.1f}, {accuracy(labelled, adapted):.1f}")
            rows.append((name, test, *cells, *[""] * (len(SHIFTS_NM) - len(cells))))
    print_table(("before, after", "test", *(f"{each:+} nm" if each else "no shift" for each in SHIFTS_NM)), rows)


def second_instrument(data, work):
    """The 30 tablets that were measured on both instruments make six sets of five."""
    model = work / "m.ehsi"
    adapted = work / "adapted.ehsi"
    train(model, data / "tablets/train.csv")
    old, new = (read_rows(data / "tablets" / f"transfer-{number}.csv") for number in (1, 2))
    figures = {"pairs": [], "labelled spectra": []}
    for first in range(1, len(new), PAIRS):
        tables = [
            write_rows(work / name, [each[0], *each[first : first + PAIRS]])
            for name, each in (("old.csv", old), ("new.csv", new))
        ]
        for kind, options in (("pairs", ("--pairs", tables[0])), ("labelled spectra", ())):
            command("adapt", model, tables[1], *options, "-o", adapted)
            figures[kind].append(accuracy(data / "tablets/test-instrument2.csv", adapted))
    rows = [(f"{PAIRS} {kind}", *(f"{each:.1f}" for each in own)) for kind, own in figures.items()]
    print_table(("second instrument, from", *(f"set {at + 1}" for at in range(len(rows[0]) - 1))), rows)


def indian_pines(data, work):
    folder = data / "indian-pines"
    choices = [
        (),
        *(("--recipe", each) for each in ON_PINES),
        ("--recipe", "auto"),
        ("--recipe", "auto", "--max-delay-lines", 8),
    ]
    for split in ("blocked", "random"):
        labels = folder / f"{split}-train.hdr"
        training = read_labels(labels).labels
        truth = read_labels(folder / f"{split}-test.hdr").labels
        nearest = training[training > 0][KDTree(np.argwhere(training)).query(np.argwhere(truth))[1]]
        rows = [
            ("Label of the nearest training pixel", "", "", "", "", f"{100 * np.mean(nearest == truth[truth > 0]):.1f}")
        ]
        for options in choices:
            report = train(work / "m.ehsi", folder / "scene.hdr", "--labels", labels, *options)
            command("run", folder / "scene.hdr", "--model", work / "m.ehsi", "--out", work / "map.hdr")
            share = np.mean((read_labels(work / "map.hdr").labels == truth)[truth > 0])
            figures = (
                report["delay_lines"],
                f"{report['seconds']:.1f}",
                f"{100 * report['validated']['oa']:.1f}",
                f"{100 * share:.1f}",
            )
            rows.append((as_code(" ".join(map(str, options[1:])) or "default"), as_code(report["recipe"]), *figures))
        print_table((f"Indian Pines, {split}", "kept", "delay", "seconds", "validated", "test"), rows)


def painted_belts(data, work):
    """Teach each of ten simulated belts with one stroke on three flakes of a class, and test on another belt."""
    logging.disable(logging.WARNING)
    test_belt = Conveyor(320, seed=100)
    image, truth = scan(test_belt, 600)
    found = {"default": [], PLAIN_SVM: []}
    for seed in BELT_SEEDS:
        belt = Conveyor(320, seed=seed)
        taught, own_truth = scan(belt, 600)
        for recipe, shares in found.items():
            model = edgehsi.train(
                taught, paint(belt, own_truth)[0], None if recipe == "default" else recipe, belt.bands.wavelengths_nm
            )
            labels = compiled_labels(model, image)
            shares.append([np.mean(labels[truth.ravel() == each.label] == each.label) for each in belt.classes])
    rows = [
        (as_code(recipe), *(f"{100 * each:.1f}" for each in np.min(shares, axis=0))) for recipe, shares in found.items()
    ]
    print_table(("worst of ten belts", *(each.name for each in test_belt.classes)), rows)


def cost(data, work):
    """Time `anomaly` and `reject` on the reference line, in turns with the SVM workload."""
    workload = reference_workload()
    recipes = [RECIPES["SVM"], "anomaly", "savgol(11, 2, deriv=1) | snv | lda(auto)"]
    recipes.append(f"{recipes[-1]} | reject")
    models = {recipe: edgehsi.train(workload.spectra, workload.labels, recipe) for recipe in recipes}
    engines = {
        recipe: edgehsi.Engine(model, 1024, workload.dark, workload.white).process for recipe, model in models.items()
    }
    times = median_microseconds(engines, workload.lines)
    print(machine())
    print_table(("recipe", "us a line"), [(as_code(recipe), f"{each:.0f}") for recipe, each in times.items()])


PARTS = {
    "material": sorting_material,
    "belts": painted_belts,
    "unknown": unknown_material,
    "foreign": foreign_objects,
    "shift": adaptation,
    "pairs": second_instrument,
    "pines": indian_pines,
    "cost": cost,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="A folder with a folder for each set.")
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    options = parser.parse_args()
    for part in options.only:
        with tempfile.TemporaryDirectory() as work:
            PARTS[part](options.data, Path(work))


if __name__ == "__main__":
    main()
