"""Random recipes at awkward sizes: the engine against the reference implementation, after a trip through the file."""

import os
import subprocess
import sys

import numpy as np
import pytest

import edgehsi
from edgehsi.engine.calibration import Calibration
from edgehsi.model.recipe import parse_steps
from edgehsi.steps import step_types
from tests.support import counts_of, materials, references

ON_REFLECTANCE = [
    "bands(1000, 1650)",
    "bands(drop=[1250, 1300])",
    "resample(950, 1650, 23)",
    "smile([9, -4, 30])",
    "mask(0.5)",
    "mask_index(1600, 1000, -0.12, 0.3)",
    "absorbance",
    "continuum",
    "msc",
]
FILTERS = [
    "savgol(5, 2)",
    "savgol(7, 3, 1)",
    "savgol(5, 2, 2)",
    "derivative",
    "derivative(2)",
    "bin(2)",
    "cwt([2, 5])",
    "detrend",
]
SCALINGS = ["snv", "scale", *(f"normalize({norm})" for norm in ("l2", "l1", "max", "range")), "reject(0.2)"]
REDUCTIONS = ["pca(5)", "pca(3, whiten=true)", "pca(0.95)", "mnf(6)", "spa(4)", "red_edge(1000, 1600) | scale"]
POOLINGS = ["context(3)", "context(5, 0.8)", "blocks(delay=2)"]
CLASSIFIERS = [
    *("sam", "sam(1.0)", "svm", "svm(30, auto)", "svm(kernel=linear)", "svm(kernel=poly, degree=2, coef0=1)"),
    *("svm(10, compress=40)", "layered", "layered(max_angle=0.9)"),
    *("lda", "lda(auto)", "plsda(4)", "knn(1)", "knn(6)", "mindist", "mindist(1.5)", "maxlik(0.1)"),
    *("tree(6)", "forest(7)", "mlp([9, 5], epochs=30)", "kmeans(5)", "isodata(3)"),
]
SMOOTHINGS = ["majority(3)", "majority(7)", "mrf", "mrf(0.3, 1) | majority(3)"]
STAGES = {
    0.6: ON_REFLECTANCE,
    0.61: FILTERS,
    0.62: SCALINGS,
    0.5: REDUCTIONS,
    0.15: POOLINGS,
    1: CLASSIFIERS,
    0.2: SMOOTHINGS,
}
CHOSEN = [
    "anomaly(0.2)",
    "snv | anomaly(0.1) | mrf",
    "mask(0.5) | savgol(5, 2) | anomaly(0.3) | majority(3)",
    "transfer | dark_class(0.5) | snv | mindist",
    "dark_class(0.5) | pca(5) | context(3) | sam | reject(0.2) | majority(3)",
]
SEEDS = range(170 + len(CHOSEN))


def recipe_for(seed):
    if seed >= 170:
        return CHOSEN[seed - 170]
    rng = np.random.default_rng(seed)
    return " | ".join(rng.choice(options) for chance, options in STAGES.items() if rng.random() < chance)


def test_every_step_is_drawn():
    drawn = {step.name for seed in SEEDS for step in parse_steps(recipe_for(seed))}
    assert drawn == set(step_types())


@pytest.mark.parametrize(
    "seed",
    [*SEEDS[:7], *(pytest.param(seed, marks=pytest.mark.slow) for seed in SEEDS[7:])],
    ids=lambda seed: f"{seed}-{recipe_for(seed)}",
)
def test_the_engine_gives_the_reference_result(seed, trained):
    rng = np.random.default_rng(seed)
    samples = (1, 17, 1199, 32, 33)[seed % 5]
    bands = rng.choice([21, 40, 67])
    classes = rng.choice([2, 3, 8, 9, 17])
    lines = -(-2400 // samples) + 4
    spectra, labels, wavelengths = materials(bands, classes, 400 + lines * samples, seed)
    wavelengths[bands // 2 :] -= seed % 2 * 1.5 * (wavelengths[1] - wavelengths[0])  # a detector seam
    order = np.argsort(labels[:400], kind="stable").reshape(20, 20)
    model = trained(spectra[order], labels[order] * 3, recipe_for(seed), wavelengths)

    dark, white = references(bands, samples, seed)
    raw = counts_of(spectra[400:].reshape(lines, samples, bands).transpose(0, 2, 1), dark, white).astype(np.float32)
    raw[rng.integers(lines, size=5), :, rng.integers(samples, size=5)] = np.nan
    reference = model.classify(((raw - dark) / (white - dark)).transpose(0, 2, 1))
    engine = edgehsi.Engine(model, samples, dark, white, saturation=1e6, threads=1 + seed % 3)
    results = [*filter(None, map(engine.process, raw)), *engine.flush()]
    labels, scores, flags = (
        np.concatenate([getattr(each, key) for each in results]) for key in ("labels", "scores", "flags")
    )

    same = (labels == reference.labels) & (flags == reference.flags)
    assert same.mean() >= 0.999
    assert np.isclose(scores, reference.scores, rtol=2e-3, atol=2e-3 * np.abs(reference.scores).mean()).mean() >= 0.995


@pytest.mark.parametrize("dtype", ["uint16", "int16", "uint8", "float32"])
@pytest.mark.parametrize(
    ("recipe", "spacing"),
    [
        ("savgol(11, 2, 1) | sam", "even"),
        ("savgol(7, 1, 1) | sam", "uneven"),
        ("savgol(41, 2, 1) | sam", "gap"),
        ("savgol(11, 2, 1) | scale | mindist", "gap"),
        ("bands(drop=[1250, 1400]) | savgol(9, 2, 1) | snv | sam", "uneven"),
        ("absorbance | savgol(15, 2, 1) | sam", "gap"),
        ("mask(0.1) | savgol(11, 2, 1) | sam", "even"),
    ],
)
def test_first_derivatives_by_recurrence_with_dead_elements_on_the_way(recipe, spacing, dtype):
    """Long enough to restart several times. Some of these run inside the reading kernel, and some after it."""
    spectra, labels, wavelengths = materials(bands=151, classes=5, pixels=370)
    bend = {"even": 0, "uneven": np.linspace(0, 9, 151) ** 2, "gap": 60 * (np.arange(151) > 70)}[spacing]
    model = edgehsi.train(spectra[:300], labels[:300], recipe, wavelengths + bend)
    dark, white = (each / (16 if dtype == "uint8" else 1) for each in references(151, 70))
    raw = counts_of(spectra[300:].T, dark, white).astype(dtype)
    dead = ([0, 11, 12, 43, 44, 45, 150], [3, 3, 40, 69, 33, 33, 0])
    white[dead], raw[dead] = dark[dead], np.nan if dtype == "float32" else np.iinfo(dtype).max
    reference = model.classify(Calibration(model.bands, 70, dark, white).reflectance(raw).T)
    result = edgehsi.Engine(model, 70, dark, white).process(raw)
    assert np.array_equal(result.labels, reference.labels)
    assert result.labels.all()
    assert np.allclose(result.scores, reference.scores, rtol=1e-4, atol=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "features"), [("haswell", "+avx,+avx2,+fma"), ("generic", "")])
def test_narrower_processors_give_the_same(name, features, model_folder):
    """The kernels are compiled as for a processor without AVX-512, or with nothing beyond the baseline."""
    if name == "haswell" and os.uname().machine != "x86_64":
        pytest.skip("needs an x86 processor")
    chosen = [
        f"{__file__}::test_the_engine_gives_the_reference_result[{seed}-{recipe_for(seed)}]" for seed in SEEDS[:40]
    ]
    narrow = {
        **os.environ,
        "NUMBA_CPU_NAME": name,
        "NUMBA_CPU_FEATURES": features,
        "EDGEHSI_TEST_MODELS": str(model_folder),
    }
    chosen.append(f"{__file__}::{test_first_derivatives_by_recurrence_with_dead_elements_on_the_way.__name__}")
    done = subprocess.run([sys.executable, "-m", "pytest", "-q", *chosen], env=narrow, capture_output=True, text=True)
    assert "68 passed" in done.stdout, done.stdout
