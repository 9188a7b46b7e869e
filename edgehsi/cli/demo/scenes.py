"""The demo's scenes: each gives a trained model, and a file of lines that training did not see."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edgehsi.cli.common import progress_bar
from edgehsi.core.arrays import Array, Labels, finite_rows
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo, default_colour
from edgehsi.core.errors import import_extra
from edgehsi.engine.calibration import Calibration
from edgehsi.formats.envi_writer import CubeWriter
from edgehsi.model.model import Model
from edgehsi.model.training import Dataset, fit
from edgehsi.steps.sampling import fair_sample
from edgehsi_sim.conveyor import Conveyor
from edgehsi_sim.sensor import Sensor

_BELT_RECIPE = "savgol(11, 2) | snv | pca(16, whiten=true) | svm(C=30, gamma=0.03)"
_BELT_SAMPLES, _BELT_BANDS = 640, 224
_BELT_LINES, _LONGEST_BELT = 3000, 1500
_TRAINING_LINES, _TRAINING_PIXELS = range(0, 3000, 15), 3000
_LINES_AT_ONCE = 50
_GUARD_PIXELS = 3
_INDIAN_PINES_CLASSES = (
    "Alfalfa,Corn-notill,Corn-mintill,Corn,Grass-pasture,Grass-trees,Grass-pasture-mowed,Hay-windrowed,Oats,"
    "Soybean-notill,Soybean-mintill,Soybean-clean,Wheat,Woods,Buildings-grass-trees-drives,Stone-steel-towers"
)


@dataclass(frozen=True, eq=False)
class Scene:
    description: str
    model: Model
    path: Path
    lines: int
    """To stream. The file loops if it has fewer."""
    truth: Labels
    """0 where a pixel is not tested."""
    simulated: bool


def conveyor(folder: Path, lines: int | None) -> Scene:
    """The lines are made beforehand, because simulating one takes longer than classifying it."""
    lines = lines or _BELT_LINES
    sensor = Sensor(_BELT_BANDS, _BELT_SAMPLES)
    seen, unseen = (Conveyor(_BELT_SAMPLES, _BELT_BANDS, seed) for seed in (1, 2))
    dark, white = sensor.references()
    for name, reference in (("DARKREF_belt.hdr", dark), ("WHITEREF_belt.hdr", white)):
        with CubeWriter(folder / name, _BELT_SAMPLES, seen.bands, np.float32) as writer:
            writer.write(reference)
    truth = np.empty((min(lines, _LONGEST_BELT), _BELT_SAMPLES), np.uint16)
    with progress_bar() as progress, CubeWriter(folder / "belt.hdr", _BELT_SAMPLES, seen.bands, np.uint16) as writer:
        task = progress.add_task("Training on one simulated belt", total=None)
        model = _train_on_belt(seen, sensor, Calibration(seen.bands, _BELT_SAMPLES, dark, white, sensor.saturation))
        progress.update(task, description="Simulating another", total=len(truth))
        for start in range(0, len(truth), _LINES_AT_ONCE):
            stop = min(start + _LINES_AT_ONCE, len(truth))
            reflectance, truth[start:stop] = unseen.render(start, stop)
            writer.write(sensor.expose(reflectance))
            progress.update(task, completed=stop)
    description = f"Polymer flakes on a belt, {_BELT_SAMPLES} samples x {_BELT_BANDS} bands. These data are simulated."
    return Scene(description, model, folder / "belt.hdr", lines, truth, simulated=True)


def _train_on_belt(belt: Conveyor, sensor: Sensor, calibration: Calibration) -> Model:
    spectra, labels = [], []
    for number in _TRAINING_LINES:
        reflectance, truth = belt.render(number, number + 1)
        spectra.append(calibration.reflectance(sensor.expose(reflectance[0]), mask_saturated=True).T[::3].copy())
        labels.append(truth[0, ::3])
    data = _dataset(np.concatenate(spectra), np.concatenate(labels), belt.classes, belt.bands)
    data = data.take(finite_rows(data.spectra))
    return fit(replace(data.take(fair_sample(data.targets, _TRAINING_PIXELS)), units="reflectance"), _BELT_RECIPE)


def indian_pines(folder: Path, lines: int | None) -> Scene:
    """Trained on the left quarter of each field, and tested beyond a guard band."""
    from scipy import ndimage

    loaded = import_extra("tensorly.datasets", "scenes", "The Indian Pines scene").load_indian_pines()
    values, truth = np.asarray(loaded["tensor"]), np.asarray(loaded["ticks"][0], dtype=np.uint16)
    bands = Bands.of(values.shape[2], loaded["ticks"][1])
    classes = tuple(
        ClassInfo(at + 1, name, default_colour(at)) for at, name in enumerate(_INDIAN_PINES_CLASSES.split(","))
    )
    columns, is_training = np.indices(truth.shape)[1], np.zeros(truth.shape, dtype=bool)
    for each in classes:
        fields, count = ndimage.label(truth == each.label)
        for field in (fields == number for number in range(1, count + 1)):
            is_training |= field & (columns <= np.quantile(columns[field], 0.25))
    with progress_bar() as progress:
        progress.add_task("Training on a quarter of each field", total=None)
        model = fit(_dataset(values[is_training], truth[is_training], classes, bands), "scale | svm(C=100)")
    with CubeWriter(folder / "scene.hdr", values.shape[1], bands, np.uint16) as writer:
        writer.write(values.transpose(0, 2, 1))
    tested = truth * ~ndimage.maximum_filter(is_training, size=2 * _GUARD_PIXELS + 1)
    description = (
        "Indian Pines: real AVIRIS data and labels by Baumgardner, Biehl and Landgrebe, Purdue University "
        "(doi:10.4231/R7RX991C, CC BY 3.0)."
    )
    return Scene(
        description, model, folder / "scene.hdr", lines or len(truth), tested[: lines or None], simulated=False
    )


def _dataset(spectra: Array, labels: Labels, classes: tuple[ClassInfo, ...], bands: Bands) -> Dataset:
    targets = np.searchsorted([each.label for each in classes], labels)
    return Dataset(spectra, targets, classes, bands, np.ones(bands.count, dtype=bool))
