import io
import zipfile

import numpy as np
import pytest
import spectral

import edgehsi
from edgehsi import Flag, InputError
from edgehsi.core.bands import Bands
from edgehsi.core.line import LineResult
from edgehsi.engine.calibration import Calibration
from edgehsi.engine.plan import Plan
from edgehsi.steps.red_edge import RedEdge
from tests.support import materials

SPECTRA, LABELS, _ = materials(bands=60, classes=6, pixels=600, noise=0.03)
NM = np.linspace(450, 1040, 60)
OVERLAPPING = np.r_[np.linspace(450, 712, 25), np.linspace(685, 1040, 35)]
WINDOWS = [(630, 763), (528, 722), (800, 1040)]
LAYERS = [3, 1, 2, 1, 3, 2]
THREE = f"windows={np.ravel(WINDOWS).tolist()}, layers={LAYERS}"


def by_the_book(spectra, limit):
    """Spectral Python's angles, with the pixels that a layer keeps masked out for the next."""
    means = np.array([SPECTRA[label == LABELS].mean(axis=0) for label in range(1, 7)])
    labels = np.zeros(len(spectra), int)
    scores = np.zeros(len(spectra))
    for number, (low, high) in enumerate(WINDOWS, 1):
        inside = (low <= NM) & (high >= NM)
        candidates = np.flatnonzero(np.array(LAYERS) >= number)
        angles = spectral.spectral_angles(spectra[None][..., inside], means[candidates][:, inside])[0]
        for pixel in np.flatnonzero(labels == 0):
            winner = candidates[angles[pixel].argmin()]
            scores[pixel] = angles[pixel].min()
            labels[pixel] = (winner + 1) * (LAYERS[winner] == number and scores[pixel] <= limit)
    return labels, scores


@pytest.mark.parametrize("limit", [3.0, 0.06])
def test_layers_match_spectral_python(limit):
    model = edgehsi.train(SPECTRA, LABELS, f"layered({THREE}, max_angle={limit})", NM)
    labels, scores = by_the_book(SPECTRA, limit)
    assert set(labels) == set(range(limit > 1, 7))
    for result in (model.classify(SPECTRA), edgehsi.Engine(model, 600).process(SPECTRA.T)):
        assert np.array_equal(result.labels, labels)
        assert np.allclose(result.scores, scores, atol=3e-5)
        assert np.array_equal(result.flags, np.where(labels, 0, Flag.REJECTED))


@pytest.mark.parametrize("samples", [1, 7, 16, 33, 95])
@pytest.mark.parametrize(
    ("recipe", "nm"),
    [
        ("layered", NM),
        ("layered", None),
        ("snv | layered(windows=[600, 800])", NM[::-1]),
        (f"savgol(7, 2, deriv=1) | layered({THREE}, max_angle=0.9)", OVERLAPPING),
        ("red_edge | scale | sam", NM),
        ("savgol(5, 2) | red_edge(600, 790) | scale | layered", OVERLAPPING),
    ],
)
def test_compiled_equals_reference_after_saving(recipe, nm, samples, tmp_path):
    trained = edgehsi.train(SPECTRA, LABELS, recipe, nm)
    trained.save(tmp_path / "m.ehsi")
    pixels = SPECTRA[:samples].copy()
    pixels[5:6] = np.nan
    pixels[32:33] = 0
    plain = trained.classify(pixels)
    compiled = edgehsi.Engine(edgehsi.load_model(tmp_path / "m.ehsi"), samples).process(pixels.T)
    assert np.array_equal(compiled.labels, plain.labels)
    assert np.array_equal(compiled.flags, plain.flags)
    assert np.allclose(compiled.scores, plain.scores, atol=1e-3)


def compiled_rows(primitives, spectra, bands, rows):
    class_scores = np.empty((rows, len(spectra)), np.float32)
    plan = Plan(primitives, np.arange(1, 7, dtype=np.uint16), Calibration(bands, len(spectra)))
    plan.run(np.ascontiguousarray(spectra.T), LineResult.empty(len(spectra)), class_scores)
    return class_scores.T


def test_class_score_is_that_of_the_deciding_layer():
    (step,) = edgehsi.train(SPECTRA, LABELS, f"layered({THREE})", NM).steps
    decision = step.decide(SPECTRA)
    assert np.array_equal(decision.evidence.argmax(axis=1), decision.choice)
    assert np.allclose(compiled_rows(step.lower(), SPECTRA, step.bands, 6), decision.evidence, atol=1e-5)


def test_only_the_windows_are_read_and_a_pixel_without_direction_is_flagged():
    model = edgehsi.train(SPECTRA, LABELS, f"layered({THREE})", NM)
    pixels = SPECTRA[np.isin(model.predict(SPECTRA), (1, 5))][:2].copy()
    pixels[0, :5] = np.nan
    pixels[1, NM >= 800] = 0
    slopes = edgehsi.train(SPECTRA, LABELS, f"derivative | layered({THREE})", NM)
    for each, line, flags in ((model, pixels, [0, Flag.INVALID]), (slopes, np.full((2, 60), 0.37), [Flag.EMPTY] * 2)):
        assert each.classify(line).flags.tolist() == edgehsi.Engine(each, 2).process(line.T).flags.tolist() == flags


def test_learned_windows_find_where_each_class_differs():
    rng = np.random.default_rng(0)
    labels = np.arange(800) % 4 + 1
    spectra = 0.5 + rng.normal(0, 0.01, (800, 60))
    spectra[:, 20:40] += rng.normal(0, 0.3, (800, 1))  # varies widely, and tells nothing
    for label, band in ((1, 5), (2, 10), (3, 50)):
        spectra[labels == label, band] -= 0.15
    model = edgehsi.train(spectra[:400], labels[:400], "layered", NM)
    whole = edgehsi.train(spectra[:400], labels[:400], "sam", NM)
    assert (model.predict(spectra[400:]) == labels[400:]).mean() > 0.99
    assert (whole.predict(spectra[400:]) == labels[400:]).mean() < 0.9
    facts = model.steps[0].facts()
    again = edgehsi.train(spectra[:400], labels[:400], "layered({windows_nm}, {layers})".format(**facts), NM)
    assert np.array_equal(again.classify(spectra).scores, model.classify(spectra).scores)


@pytest.mark.parametrize("nm", [NM, NM[::-1], np.geomspace(450, 1040, 90)])
def test_red_edge_of_a_logistic_curve_is_as_calculus_has_it(nm):
    centres = np.linspace(690, 725, 37)[:, None]
    width = 16
    rise = 0.4

    def curve(at):
        return 0.05 + rise / (1 + np.exp((centres - at) / width))

    step = RedEdge()
    inside = nm[(nm >= 630) & (nm <= 760)]
    step.connect(Bands.of(len(nm), nm))
    for position, amplitude, area in (step.apply(curve(nm)).T, compiled_rows(step.lower(), curve(nm), step.bands, 3).T):
        assert np.allclose(position, centres[:, 0], atol=0.4)
        assert np.allclose(amplitude, rise / (4 * width), rtol=0.06)
        assert np.allclose(area, (curve(inside.max()) - curve(inside.min()))[:, 0], rtol=0.01)


@pytest.mark.parametrize("nm", [NM, OVERLAPPING])
def test_red_edge_compiles_for_rough_spectra_with_peaks_at_the_ends(nm):
    step = RedEdge()
    step.connect(Bands.of(60, nm))
    plain = step.apply(SPECTRA)
    assert np.isin(nm[(nm >= 630) & (nm <= 760)][[0, -1]], plain[:, 0]).all()
    assert np.allclose(compiled_rows(step.lower(), SPECTRA, step.bands, 3), plain, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("recipe", "nm", "message"),
    [
        ("layered([600])", NM, "takes pairs"),
        ("layered([700, 600])", NM, "must rise"),
        ("layered([500, 600, 700, 800])", NM, "there are 2 windows"),
        ("layered(layers=[1, 1])", NM, "there are 0 windows"),
        ("layered([500, 600, 700, 800], [1, 2])", NM, "each of the 6 classes, but has 2"),
        ("layered([1500, 1600])", NM, "1500-1600 holds 0 of 60 bands, 450-1040 nm"),
        ("layered([500, 600])", None, "no wavelengths"),
        ("layered(max_angle=10)", NM, "radians"),
        ("red_edge | sam", None, "no wavelengths"),
        ("red_edge | sam", NM + 500, "finds 0 among 60 bands"),
    ],
)
def test_wrong_recipes_are_explained(recipe, nm, message):
    with pytest.raises(InputError, match=message):
        edgehsi.train(SPECTRA, LABELS, recipe, nm)


@pytest.mark.parametrize(("name", "values"), [("depths", np.full(6, 9)), ("limits", np.zeros((3, 2)))])
def test_a_damaged_model_is_refused(tmp_path, name, values):
    edgehsi.train(SPECTRA, LABELS, f"layered({THREE})", NM).save(tmp_path / "m.ehsi")
    np.save(array := io.BytesIO(), values)
    with zipfile.ZipFile(tmp_path / "m.ehsi") as old, zipfile.ZipFile(tmp_path / "bad.ehsi", "w") as new:
        for member in old.namelist():
            new.writestr(member, array.getvalue() if member.endswith(f"{name}.npy") else old.read(member))
    with pytest.raises(InputError, match="not a valid model"):
        edgehsi.load_model(tmp_path / "bad.ehsi")
