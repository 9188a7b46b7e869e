"""The models that `edgehsi bench` times when it is given none, trained on the simulated conveyor."""

from collections.abc import Iterator

import edgehsi
from edgehsi.core.arrays import Array
from edgehsi.model.model import Model
from edgehsi.steps.sampling import fair_sample
from edgehsi_sim.conveyor import Conveyor
from edgehsi_sim.sensor import Sensor

SAM_RECIPE = "savgol(11, 2, deriv=1) | sam"
SVM_RECIPE = "savgol(11, 2) | pca(16, whiten=true) | svm(C=30, gamma=0.03)"

_BANDS = 224
_SAMPLES = 256
_LINES = 400
_LINE_STEP = 4
_PIXELS_PER_CLASS = 120


def train_bench_models() -> Iterator[tuple[Model, Array]]:
    """Train the two recipes in turn, and yield each model with the (pixels, bands) spectra that it was trained on."""
    belt = Conveyor(samples=_SAMPLES)
    sensor = Sensor(_BANDS, _SAMPLES, dead_share=0, hot_share=0)
    reflectance, truth = belt.render(0, _LINES)
    dark, white = sensor.references()
    counts = sensor.expose(reflectance[::_LINE_STEP])
    calibrated = (counts - dark) / (white - dark)

    spectra = calibrated.transpose(0, 2, 1).reshape(-1, _BANDS)
    labels = truth[::_LINE_STEP].ravel()
    chosen = fair_sample(labels.astype(int), _PIXELS_PER_CLASS * len(belt.classes))
    for recipe in (SAM_RECIPE, SVM_RECIPE):
        model = edgehsi.train(spectra[chosen], labels[chosen], recipe, belt.bands.wavelengths_nm)
        yield model, spectra[chosen]
