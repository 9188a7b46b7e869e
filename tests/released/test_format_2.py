"""Made-up models and a calibration with each thing that version 2 adds. They must stay readable."""

from pathlib import Path

import numpy as np
import pytest

import edgehsi
from edgehsi.engine.references import load_calibration

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-2"


def test_a_model_keeps_its_filter_off_the_join():
    model = edgehsi.load_model(FIXTURES / "spliced.ehsi")
    rising = np.linspace(0.2, 0.4, 16)
    stepped = np.array([rising, rising[::-1]]) + [[-0.1], [0.1]] * (np.arange(16) >= 8)
    assert model.predict(stepped).tolist() == [1, 2]


def test_a_calibration_keeps_its_panel():
    references = load_calibration(FIXTURES / "grey-panel.ehsc")
    assert np.allclose(references.calibration().reflectance(np.full((4, 3), 3100)), [[0.5], [0.5], [0.4], [0.25]])
    assert (references.saturation, references.exposure_us) == (4095, 1000)


def test_a_model_keeps_its_declared_background():
    classes = edgehsi.load_model(FIXTURES / "background.ehsi").classes
    assert {each.name: each.is_background for each in classes} == {"belt": False, "rubber": True}


@pytest.mark.parametrize("name", ["dark-reject-mrf", "anomaly", "adapted"])
def test_the_newer_steps_keep_their_labels(name):
    model = edgehsi.load_model(FIXTURES / f"{name}.ehsi")
    with np.load(FIXTURES / "labels.npz") as stored:
        assert np.array_equal(model.predict(stored["image"]), stored[name])
    assert len(model.training.sample.targets) == 144
