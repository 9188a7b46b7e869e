import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import edgehsi
from edgehsi import Flag, InputError
from tests.support import counts_of, materials, references

SPECTRA, LABELS, WAVELENGTHS = materials(pixels=100, noise=0.002)
MODEL = edgehsi.train(SPECTRA, LABELS, "savgol(7, 2, deriv=1) | sam", WAVELENGTHS)


def test_results_have_the_promised_types_and_outlive_the_next_call():
    engine = edgehsi.Engine(MODEL, samples=100)
    first = engine.process(SPECTRA.T)
    second = engine.process(SPECTRA.T[:, ::-1])
    assert [each.dtype for each in (first.labels, first.scores, first.flags)] == [np.uint16, np.float32, np.uint8]
    assert np.array_equal(first.labels, LABELS)
    assert engine.process(SPECTRA.T[:, ::-1], out=first) is first
    assert np.array_equal(first.labels, second.labels)


def test_int16_spectra_near_3000_give_the_angles_of_float64():
    rng = np.random.default_rng(0)
    means = 3000 + 150 * rng.normal(size=(5, 198))
    means[:, :3] = -40
    labels = np.arange(200) % 5 + 1
    pixels = (means[labels - 1] + 60 * rng.normal(size=(200, 198))).astype(np.int16)
    model = edgehsi.train(pixels, labels, "sam")
    centres = np.array([pixels[labels == each].mean(axis=0) for each in range(1, 6)])
    values = pixels.astype(float)
    cosines = values @ centres.T / np.outer(np.linalg.norm(values, axis=1), np.linalg.norm(centres, axis=1))
    pixels[9] = 0
    result = edgehsi.Engine(model, 200).process(pixels.T)
    valid = np.arange(200) != 9
    assert np.allclose(result.scores[valid], np.arccos(cosines.max(axis=1))[valid], atol=5e-5, rtol=0)
    assert (result.labels[9], result.flags[9]) == (0, Flag.EMPTY)


@pytest.mark.parametrize("recipe", ["sam", "snv | sam", "derivative | sam", "scale | svm", "snv | pca(3) | svm"])
def test_bad_pixels_get_label_zero_and_harm_no_neighbour(recipe):
    model = edgehsi.train(SPECTRA, LABELS, recipe, WAVELENGTHS)
    line = SPECTRA.T.copy()
    expected = model.predict(SPECTRA)
    line[3, 0], line[39, 31], line[0, 32], line[:, 99] = np.nan, np.inf, -np.inf, 0
    expected[[0, 31, 32, 99]] = 0
    result = edgehsi.Engine(model, 100).process(line)
    assert result.flags[[0, 31, 32, 99]].tolist() == [Flag.INVALID] * 3 + [Flag.EMPTY]
    assert np.array_equal(result.labels, expected)
    assert np.array_equal(model.predict(line.T), expected)
    assert np.isfinite(result.scores).all()


@pytest.mark.parametrize(("recipe", "flagged"), [("snv | svm", True), ("savgol(7, 2, 1) | sam", True), ("sam", False)])
def test_a_flat_spectrum_is_flagged_where_only_rounding_would_be_left_of_it(recipe, flagged):
    model = edgehsi.train(SPECTRA, LABELS, recipe, WAVELENGTHS)
    line = np.full((40, 3), 0.37)
    assert (edgehsi.Engine(model, 3).process(line).flags == Flag.EMPTY).tolist() == [flagged] * 3
    assert (model.predict(line.T) == 0).tolist() == [flagged] * 3


def test_beyond_max_angle_a_pixel_is_rejected_but_keeps_its_score():
    model = edgehsi.train([[1, 0, 0], [0, 1, 0]], [1, 2], "sam(max_angle=0.1)")
    result = edgehsi.Engine(model, 3).process(np.array([[1, 0.05, 0], [0, 1, 1], [-1, -1, 0]]).T)
    assert (result.labels.tolist(), result.flags.tolist()) == ([1, 0, 0], [0, Flag.REJECTED, Flag.REJECTED])
    assert np.allclose(result.scores, [np.arctan(0.05), np.pi / 4, 3 * np.pi / 4], atol=1e-5)


@pytest.mark.parametrize("dtype", ["u1", "u2", ">u2", "i2", "i4", "u8", "f2", "f4", ">f4", "f8"])
def test_any_type_and_memory_layout_gives_the_same_result(dtype):
    line = np.rint(SPECTRA.T * 200).astype(dtype, order="C")
    engine = edgehsi.Engine(MODEL, 100)
    expected = MODEL.classify(line.T)
    read_only = np.frombuffer(b"\0" + line.tobytes(), dtype, offset=1).reshape(line.shape)
    for variant in (line, read_only, np.asfortranarray(line), np.repeat(line, 2, axis=1)[:, ::2]):
        result = engine.process(variant)
        assert np.array_equal(result.labels, expected.labels)
        assert np.allclose(result.scores, expected.scores, atol=1e-4)


def test_no_line_sized_array_is_made_for_a_line():
    dark, white = references(40, 2000)
    engine = edgehsi.Engine(MODEL, 2000, dark, white)
    line = counts_of(SPECTRA[:1].T, dark, white)
    strided = np.asfortranarray(line)
    result = engine.process(line)
    tracemalloc.start()
    engine.process(line, out=result)
    engine.process(strided, out=result)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < line.nbytes / 10


def test_threads_can_share_an_engine():
    engine = edgehsi.Engine(MODEL, 100)
    with ThreadPoolExecutor(4) as pool:
        results = pool.map(lambda shift: engine.process(np.roll(SPECTRA, shift, axis=0).T).labels, range(400))
    assert all(np.array_equal(labels, np.roll(LABELS, shift)) for shift, labels in enumerate(results))


def test_a_model_for_part_of_the_range_uses_the_overlap_and_says_so(caplog):
    inner = np.linspace(1000, 1600, 55)
    model = edgehsi.train([np.interp(inner, WAVELENGTHS, each) for each in SPECTRA], LABELS, "snv | sam", inner)
    assert np.array_equal(edgehsi.Engine(model, 100, wavelengths_nm=WAVELENGTHS).process(SPECTRA.T).labels, LABELS)
    assert "The overlap, 1000-1600 nm, is resampled" in caplog.text


def test_wrong_input_is_refused_before_any_kernel_sees_it():
    with pytest.raises(InputError, match="900-1700 nm, but the source has 40 bands, 400-1000 nm"):
        edgehsi.Engine(MODEL, 100, wavelengths_nm=np.linspace(400, 1000, 40))
    engine = edgehsi.Engine(MODEL, 100)
    for line in (SPECTRA, SPECTRA.T[:, :99], SPECTRA.T.astype(complex), "line"):
        with pytest.raises(InputError, match="40 bands x 100 samples"):
            engine.process(line)
    with pytest.raises(InputError, match="100 samples"):
        engine.process(SPECTRA.T, out=edgehsi.LineResult.empty(99))
    with pytest.raises(InputError, match="samples must be"):
        edgehsi.Engine(MODEL, 0)
