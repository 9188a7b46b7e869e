"""Packing the pixels that a mask leaves changes no result."""

import numpy as np
import pytest

import edgehsi
from edgehsi import Flag
from edgehsi.engine.calibration import Calibration
from edgehsi.engine.lowering import packing
from edgehsi.engine.plan import Plan
from tests.support import counts_of, materials, references

BANDS = 40
SPECTRA, LABELS, WAVELENGTHS = materials(BANDS, classes=5, pixels=400, noise=0.05)
ORDER = np.argsort(LABELS, kind="stable").reshape(20, 20)
# Between them, they pack before and after a side result, a second mask, a rejection and each kind of costly kernel.
RECIPES = [
    "mask(0.1) | savgol(11, 2) | pca(8, whiten=true) | svm(C=30)",
    "mask(0.1) | snv | pca(6) | svm(kernel=poly) | reject(0.2)",
    "mask(0.1) | reject(0.2) | msc | knn(3)",
    "mask(0.1) | pca(8) | forest(9)",
    "mask(0.1) | continuum | mlp(16, epochs=20)",
    "mask(0.1) | absorbance | savgol(7, 2, 1) | sam(0.9)",
    "mask(0.1) | savgol(11, 2, 1) | sam",
    "mask(0.1) | scale | mindist(7)",
    "mask(0.1) | layered",
    "mask_index(1600, 1000, -0.4, 0.4) | savgol(11, 2, 1) | sam",
    "mask_index(1600, 1000, -0.4, 0.4) | lda",
    "mask(0.1) | smile([9, -4, 30]) | pca(6) | svm",
    "mask(0.1) | absorbance | cwt([2, 5]) | msc | mindist",
    "mask(0.1) | normalize(l2) | mask_index(1600, 1000, -0.1, 0.1) | svm",
    "mask(0.1) | pca(6) | context(3) | svm",
    "mask(0.1) | pca(6) | svm | mrf",
]


def belt(samples, dark, white):
    """Lines from empty to full, with saturated pixels among the live ones. Both kinds of mask take the background."""
    rng = np.random.default_rng(samples)
    is_live = rng.random((9, samples)) < np.array([0, 0.02, 0.2, 0.5, 1, 0.74, 0.1, 0.9, 0])[:, None]
    is_live[1, [0, -1]] = True
    flakes = SPECTRA[rng.integers(len(SPECTRA), size=is_live.shape)] * rng.normal(1, 0.03, (9, samples, BANDS))
    image = np.where(is_live[..., None], flakes, np.linspace(0.08, 0.005, BANDS))
    lines = counts_of(image.transpose(0, 2, 1), dark, white)
    lines[:, 7, ::11] = 4095
    return lines


def results(model, lines, dark, white, threads):
    engine = edgehsi.Engine(model, lines.shape[2], dark, white, saturation=4095, threads=threads)
    done = [*filter(None, map(engine.process, lines)), *engine.flush()]
    return [np.array([getattr(each, key) for each in done]) for key in ("labels", "scores", "flags")]


def packs(model, samples):
    return Plan(model.chains[0], model.labels, Calibration(model.bands, samples))._program.packing is not None


@pytest.mark.parametrize("recipe", [RECIPES[0], *(pytest.param(each, marks=pytest.mark.slow) for each in RECIPES[1:])])
def test_results_are_the_same_to_the_last_bit_wherever_it_packs(recipe, trained, monkeypatch):
    model = trained(SPECTRA[ORDER], LABELS[ORDER], recipe, WAVELENGTHS)
    for samples, threads in ((33, 1), (256, 1), (203, 3)):
        dark, white = references(BANDS, samples)
        lines = belt(samples, dark, white)
        monkeypatch.setattr(packing, "_saving", lambda program, checkpoint: 0)
        expected = results(model, lines, dark, white, threads)
        assert expected[0].any()
        assert (expected[2] == Flag.MASKED).mean() > 0.4

        for place in range(1, 10):
            # That makes it pack after this many calls, if it may there.
            monkeypatch.setattr(packing, "_saving", lambda _, checkpoint, place=place: checkpoint.calls_before == place)
            for found, wanted in zip(results(model, lines, dark, white, threads), expected, strict=True):
                assert np.array_equal(found, wanted), (samples, threads, place)


def test_it_packs_only_behind_a_mask_and_before_costly_work(trained):
    def model(recipe):
        return trained(SPECTRA, LABELS, recipe, WAVELENGTHS)

    assert packs(model("mask(0.1) | pca(8) | svm"), 200)
    assert not packs(model("mask(0.1) | pca(8) | svm"), 1)
    assert not packs(model("pca(8) | svm"), 200)
    assert not packs(model("mask(0.1) | lda"), 200)
