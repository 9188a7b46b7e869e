"""The reference workloads: 224 x 1024 raw counts of Indian Pines pixels, with a dark and a white for each element."""

import platform
import re
import sys
import time
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import psutil
from tensorly.datasets import load_indian_pines

from edgehsi_sim.bench_models import SAM_RECIPE, SVM_RECIPE

RECIPES = {"SAM": SAM_RECIPE, "SVM": SVM_RECIPE}
NARROW_RECIPE = "snv | lda"
CLASSES = (2, 3, 5, 6, 8, 10, 11, 14)
PIXELS_A_CLASS = 120
ROTATING_LINES = 64
MAX_STEAL = 0.05
MAX_TRIES = 20


@cache
def indian_pines():
    """(lines, samples, bands) of counts, the truth, and the wavelengths."""
    scene = load_indian_pines()
    return np.asarray(scene["tensor"]), np.asarray(scene["ticks"][0]), np.asarray(scene["ticks"][1])


@dataclass
class Workload:
    spectra: np.ndarray
    labels: np.ndarray
    lines: np.ndarray
    dark: np.ndarray
    white: np.ndarray
    test_spectra: np.ndarray
    test_labels: np.ndarray


def reference_workload(samples=1024, bands=224, lines=ROTATING_LINES):
    """The 200 bands are padded to 224 by repeating the last. Other band counts are interpolated from those."""
    cube, truth, _ = indian_pines()
    pixels = np.pad(cube.reshape(-1, 200), ((0, 0), (0, 24)), "edge") / 10_000
    truth = truth.ravel().astype(int)
    if bands != 224:
        pixels = pixels @ np.array([np.interp(np.linspace(0, 223, bands), np.arange(224), row) for row in np.eye(224)])
    rng = np.random.default_rng(0)
    chosen = np.concatenate(
        [rng.choice(np.flatnonzero(truth == each), PIXELS_A_CLASS, replace=False) for each in CLASSES]
    )
    tested = np.setdiff1d(np.flatnonzero(np.isin(truth, CLASSES)), chosen)
    dark = rng.uniform(90, 110, (bands, samples))
    white = dark + rng.uniform(3000, 3600, (bands, samples))
    raw = np.empty((lines, bands, samples), np.uint16)
    for line in raw:
        line[...] = np.rint(dark + (white - dark) * pixels[rng.integers(len(pixels), size=samples)].T)
    return Workload(pixels[chosen], truth[chosen], raw, dark, white, pixels[tested], truth[tested])


def memory_floor(workload):
    """NumPy's maximum of the counts and of a float32 dark and white, each read front to back."""
    references = np.stack([workload.dark, workload.white], dtype=np.float32)
    return lambda line: (line.max(), references.max())


def without_steal(measure, max_steal=MAX_STEAL):
    """Return the first result of `measure` during which the host took at most `max_steal` of the machine's time.

    On a virtual machine, no program can make up for that time. What the run showed plays no part in the choice.
    """
    for _ in range(MAX_TRIES):
        before = psutil.cpu_times()
        result = measure()
        after = psutil.cpu_times()
        steal = (getattr(after, "steal", 0) - getattr(before, "steal", 0)) / (sum(after) - sum(before))
        if steal <= max_steal:
            return result
        print(f"Discarded a run with {steal:.1%} steal.", file=sys.stderr)
    sys.exit("The host is too busy. Try again later.")


def median_microseconds(contenders, lines, seconds_each=2.0, rounds=8):
    return {
        name: float(np.median(each)) for name, each in microseconds(contenders, lines, seconds_each, rounds).items()
    }


def microseconds(contenders, lines, seconds_each=2.0, rounds=8):
    """The time of every call. The contenders take turns, so that a slow spell of the machine falls on all of them."""
    return without_steal(partial(_take_turns, contenders, lines, seconds_each, rounds))


def _take_turns(contenders, lines, seconds_each, rounds):
    durations = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, classify in contenders.items():
            classify(lines[-1])
            deadline = time.perf_counter() + seconds_each / rounds
            while (started := time.perf_counter()) < deadline:
                classify(lines[len(durations[name]) % len(lines)])
                durations[name].append(time.perf_counter() - started)
    return {name: np.array(each) * 1e6 for name, each in durations.items()}


def machine():
    from edgehsi.engine.kernels.tile import TILE

    details = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    processor = found[1] if (found := re.search(r"model name\s*: (.*)", details)) else platform.machine()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "scipy", "scikit-learn"))
    return f"{processor}, tiles of {TILE} pixels; Python {platform.python_version()}, {libraries}"


def print_table(headings, rows):
    for row in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
