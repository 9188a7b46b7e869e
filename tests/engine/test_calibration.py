import numpy as np
import pytest

import edgehsi
from edgehsi import Flag, InputError
from edgehsi.core.bands import Bands
from edgehsi.engine.calibration import Calibration
from tests.support import counts_of, materials, references

BANDS = 40
SAMPLES = 75
SPECTRA, LABELS, WAVELENGTHS = materials(BANDS, pixels=SAMPLES, noise=0.001)
MODEL = edgehsi.train(SPECTRA, LABELS, "snv | sam", WAVELENGTHS)


@pytest.fixture
def sensor():
    dark, white = references(BANDS, SAMPLES)
    return counts_of(SPECTRA.T, dark, white), dark, white


def process(raw, dark, white, model=MODEL, **options):
    result = edgehsi.Engine(model, raw.shape[1], dark, white, **options).process(raw)
    assert np.isfinite(result.scores).all()
    assert np.array_equal(result.labels == 0, result.flags != 0)
    return result


@pytest.mark.parametrize(
    ("raw_value", "dark_value", "white_value"),
    [(100, 100, 100), (90, 100, 60), (4095, 4095, 4095), (3000, 100, 4095), (101, 100, 102), (0, np.nan, 3000)],
    ids=["white-equals-dark", "white-below-dark", "hot", "white-saturated", "barely-alive", "nan"],
)
def test_a_dead_element_is_repaired_from_its_neighbours(sensor, raw_value, dark_value, white_value):
    raw, dark, white = sensor
    clean = process(raw, dark, white)
    for place in ((20, 3), (5, 31), (6, 31), (30, 32), (12, 50), (12, 74)):
        raw[place], dark[place], white[place] = raw_value, dark_value, white_value
    result = process(raw, dark, white)
    assert np.array_equal(result.labels, LABELS)
    assert np.abs(result.scores - clean.scores).max() < 0.03


@pytest.mark.parametrize("samples", [1, 17, 75])
@pytest.mark.parametrize("dtype", [np.uint16, np.int16, np.float32, np.float64])
def test_compiled_repairs_equal_the_reference(sensor, samples, dtype):
    raw, dark, white = (each[:, :samples].copy() for each in sensor)
    dead = np.random.default_rng(0).random(raw.shape) < 0.1
    white[dead] = dark[dead]
    raw = np.where(dead, np.nan if dtype is np.float32 else 7, raw).astype(dtype)
    reference = MODEL.classify(Calibration(Bands(BANDS), samples, dark, white).reflectance(raw).T)
    result = process(raw, dark, white)
    assert np.array_equal(result.labels, reference.labels)
    assert result.labels.all()
    assert np.allclose(result.scores, reference.scores, atol=1e-4)


@pytest.mark.parametrize(
    ("dead", "slope_along"),
    [(np.s_[20:23, 30], "bands"), (np.s_[20:22, 30], "bands"), (np.s_[:, 30:33], "samples")],
    ids=["three bands", "two bands", "three columns"],
)
def test_dead_elements_on_a_straight_slope_are_restored_exactly(dead, slope_along):
    """Swapped weights would mirror the slope across the gap."""
    band, sample = np.indices((BANDS, SAMPLES))
    truth = 0.1 + 0.01 * (band if slope_along == "bands" else sample)
    dark, white = references(BANDS, SAMPLES)
    raw = (dark + (white - dark) * truth).astype(np.float32)
    raw[dead] = 7
    white[dead] = dark[dead]

    assert np.allclose(Calibration(Bands(BANDS), SAMPLES, dark, white).reflectance(raw), truth, atol=1e-6)
    centre = truth[:, 0] + 0.05 * (-1) ** np.arange(BANDS)
    distances = process(raw, dark, white, edgehsi.train([centre], [1], "mindist")).scores
    assert np.allclose(distances, np.linalg.norm(truth.T - centre, axis=1), atol=1e-4)


def test_references_of_several_lines_are_averaged(sensor):
    raw, dark, white = sensor
    wobble = np.array([60, -20, -40])[:, None, None]  # no single line, nor the median, is the mean
    averaged = process(raw, dark + wobble, white - 5 * wobble)
    assert np.allclose(averaged.scores, process(raw, dark, white).scores, atol=1e-5)
    calibration = Calibration(Bands(BANDS), SAMPLES, dark + wobble, white - 5 * wobble)
    assert np.allclose(calibration.reflectance(raw), (raw - dark) / (white - dark))


def test_a_dead_column_and_a_stronger_one_leave_no_stripe():
    dark, white = references(BANDS, SAMPLES)
    white[:, 10] = dark[:, 10]
    white[:, 40] = dark[:, 40] + 1.1 * (white - dark)[:, 40]
    model = edgehsi.train(
        [SPECTRA[0], 1.07 * SPECTRA[0], 0 * SPECTRA[0] + 0.01], [1, 2, 3], "scale | svm(C=100, gamma=1)"
    )
    assert (process(counts_of(SPECTRA[0][:, None], dark, white), dark, white, model).labels == 1).all()


def test_columns_past_repair_are_flagged_and_reported(sensor, caplog):
    raw, dark, white = sensor
    white[:, 20:29] = dark[:, 20:29]
    assert np.flatnonzero(process(raw, dark, white).flags == Flag.DEAD).tolist() == [23, 24, 25]
    assert "3 of 75 samples get label 0" in caplog.text


def test_raw_below_dark_goes_negative_without_wrapping(sensor):
    raw, dark, white = sensor
    raw[7] = 3
    dark = dark.astype(np.uint16)
    white = white.astype(np.uint16)
    reflectance = (raw.astype(float) - dark) / (white.astype(float) - dark)
    assert reflectance[7].max() < 0
    assert np.allclose(process(raw, dark, white).scores, MODEL.classify(reflectance.T).scores, atol=1e-4)


def test_saturation_is_known_from_the_references_the_type_or_the_user(sensor):
    raw, dark, white = sensor
    raw[3, 1] = 4095
    raw[39, 2] = 65535
    raw[0, 74] = 3900
    raw[5, 4] = 5000
    assert np.flatnonzero(process(raw, dark, white).flags == Flag.SATURATED).tolist() == [1, 2]
    assert np.flatnonzero(process(raw, None, None).flags).tolist() == [2]
    assert np.flatnonzero(process(raw, dark, white, saturation=3900).flags).tolist() == [1, 2, 4, 74]


def test_faults_in_bands_that_the_recipe_drops_cost_nothing(sensor):
    raw, dark, white = sensor
    raw[0], white[1:4] = 4095, dark[1:4]
    model = edgehsi.train(SPECTRA, LABELS, "bands(1100, 1700) | snv | sam", WAVELENGTHS)
    assert not process(raw, dark, white, model).flags.any()


def test_a_saturated_donor_flags_the_pixel_that_borrows_from_it(sensor):
    raw, dark, white = sensor
    white[:, 10] = dark[:, 10]
    raw[5, 11] = 4095
    assert np.flatnonzero(process(raw, dark, white).flags == Flag.SATURATED).tolist() == [10, 11]


def test_a_pixel_without_counts_or_without_light_is_empty(sensor):
    raw, dark, white = sensor
    raw[:, 3], raw[:, 60] = 0, np.rint(dark[:, 60])
    assert np.flatnonzero(process(raw, np.rint(dark), white).flags == Flag.EMPTY).tolist() == [3, 60]


@pytest.mark.parametrize("recipe", ["sam", "snv | sam"])
def test_counts_that_equal_the_dark_are_empty_however_the_gains_differ(recipe):
    spectra, labels, _ = materials(bands=12)
    dark, white = map(np.rint, references(12, 50))
    white[0] = dark[0] + 7  # the edge of a detector's range
    result = edgehsi.Engine(edgehsi.train(spectra, labels, recipe), 50, dark, white).process(dark.astype(np.uint16))
    assert (result.flags == Flag.EMPTY).all()


def test_references_that_cannot_be_right_are_refused(sensor):
    raw, dark, white = sensor
    with pytest.raises(InputError, match="not swapped"):
        process(raw, white, dark)
    with pytest.raises(InputError, match=r"white reference should be 40 bands x 75 samples.*\(75, 40\)"):
        process(raw, dark, white.T)
