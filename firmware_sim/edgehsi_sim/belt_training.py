"""Training a model on one simulated belt, in order to sort another belt with it."""

import math
from collections import defaultdict

import numpy as np

from edgehsi.core.arrays import Floats, Indices, finite_rows
from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import Spectra
from edgehsi.engine.calibration import Calibration
from edgehsi.model.dataset import Dataset
from edgehsi.model.fitting import fit
from edgehsi.model.model import Model
from edgehsi.steps.sampling import fair_sample
from edgehsi_sim.conveyor import BELT, Conveyor
from edgehsi_sim.sensor import Sensor

RECIPE = "savgol(11, 2) | snv | pca(16, whiten=true) | svm(C=30, gamma=0.03)"

_TRAINING_LINES = range(0, 3000, 15)
_SAMPLE_STEP = 3
_MAX_TRAINING_PIXELS = 3000
_MAX_GUARD_SPECTRA = 4
_MAX_MATERIALS = 100
_MIN_BANDS = 16
_MAX_BANDS = 256
_PEAK_PERCENTILE = 99.9
_MAX_REFLECTANCE = 1.5  # a table whose peak is higher is taken to hold counts
_SCALED_PEAK = 0.9

Materials = dict[str, Floats]
"""The (n, bands) reflectance spectra of each material, by its name."""


def train_on_belt(belt: Conveyor, sensor: Sensor, recipe: str = RECIPE) -> Model:
    """Fit a recipe to pixels of the belt, as the sensor records them and labelled by the belt's truth.

    The pixels are calibrated to reflectance, and those with a saturated or invalid band are left out. The model knows
    only the classes that turn up in the sampled lines.
    """
    dark, white = sensor.references()
    calibration = Calibration(belt.bands, belt.samples, dark, white, sensor.saturation)

    spectra = []
    labels = []
    for number in _TRAINING_LINES:
        reflectance, truth = belt.render(number, number + 1)
        counts = sensor.expose(reflectance[0])
        measured = calibration.reflectance(counts, mask_saturated=True)
        spectra.append(measured.T[::_SAMPLE_STEP].copy())
        labels.append(truth[0, ::_SAMPLE_STEP])

    present, targets = np.unique(np.concatenate(labels), return_inverse=True)
    classes = tuple(belt.classes[label - BELT] for label in present)
    every_band = np.ones(belt.bands.count, dtype=bool)
    data = Dataset(np.concatenate(spectra), targets, classes, belt.bands, every_band, "reflectance")
    data = data.take(finite_rows(data.spectra))
    data = data.take(fair_sample(data.targets, _MAX_TRAINING_PIXELS))
    return fit(data, recipe)


def split_table(table: Spectra) -> tuple[Bands, Materials, Materials]:
    """Divide a table of named spectra into the materials of two belts.

    Returns the bands of a camera for these spectra, reflectances to train on, and others to sort. Neighbours in a table
    are often repeats of one piece. So each material's first spectra train, its last are sorted, and a few between are
    left out. A table of counts is scaled as a whole. Raises InputError if there are too few bands, or too few or too
    many materials.
    """
    kept_bands = _camera_bands(table)
    values = np.asarray(table.values[:, kept_bands], dtype=np.float64)
    rows_by_material = _rows_by_material(table, values)

    peak = np.nanpercentile(values, _PEAK_PERCENTILE)
    if peak > _MAX_REFLECTANCE:
        values = values * (_SCALED_PEAK / peak)

    to_train = {}
    to_sort = {}
    for name, rows in rows_by_material.items():
        guard_count = min(_MAX_GUARD_SPECTRA, len(rows) // 3)
        sort_count = (len(rows) - guard_count) // 2
        train_count = len(rows) - guard_count - sort_count
        to_train[name] = values[rows[:train_count]]
        to_sort[name] = values[rows[-sort_count:]]

    wavelengths_nm = table.bands.wavelengths_nm
    if wavelengths_nm is not None:
        wavelengths_nm = wavelengths_nm[kept_bands]
    return Bands(len(kept_bands), wavelengths_nm), to_train, to_sort


def _camera_bands(table: Spectra) -> Indices:
    """Choose the table's good bands, thinned evenly if there are more than `_MAX_BANDS`."""
    good = np.arange(table.bands.count) if table.good_bands is None else np.flatnonzero(table.good_bands)
    if len(good) < _MIN_BANDS:
        raise InputError(f"{table.path}: expected spectra of {_MIN_BANDS} bands or more, but found {len(good)}.")
    step = math.ceil(len(good) / _MAX_BANDS)
    return good[::step]


def _rows_by_material(table: Spectra, values: Floats) -> dict[str, list[int]]:
    """Group the finite rows of `values` by their name in the table.

    A material with one spectrum is left out, as it cannot be split. So is one called "belt": a conveyor has its own.
    """
    rows_by_name: defaultdict[str, list[int]] = defaultdict(list)
    for row in np.flatnonzero(finite_rows(values)).tolist():
        rows_by_name[table.names[row]].append(row)

    usable = {name: rows for name, rows in rows_by_name.items() if len(rows) > 1 and name.casefold() != "belt"}
    if not 2 <= len(usable) <= _MAX_MATERIALS:
        raise InputError(
            f"{table.path}: expected 2 to {_MAX_MATERIALS} materials with at least two spectra each, but found "
            f"{len(usable)}. Give the spectra of one material the same name."
        )
    return usable
