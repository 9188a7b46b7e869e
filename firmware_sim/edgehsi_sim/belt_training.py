"""Training on one simulated belt, in order to sort another."""

from collections import defaultdict

import numpy as np

from edgehsi.core.arrays import Floats, finite_rows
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

_LINES = range(0, 3000, 15)
_PIXELS = 3000
_MAX_GUARD_SPECTRA = 4
_MAX_MATERIALS = 100
_FEWEST_BANDS = 16
_MAX_BANDS = 256
_BRIGHTEST = 0.9

Materials = dict[str, Floats]


def train_on_belt(belt: Conveyor, sensor: Sensor, recipe: str = RECIPE) -> Model:
    calibration = Calibration(belt.bands, belt.samples, *sensor.references(), sensor.saturation)
    spectra = []
    labels = []
    for number in _LINES:
        reflectance, truth = belt.render(number, number + 1)
        spectra.append(calibration.reflectance(sensor.expose(reflectance[0]), mask_saturated=True).T[::3].copy())
        labels.append(truth[0, ::3])
    present, targets = np.unique(np.concatenate(labels), return_inverse=True)
    classes = tuple(belt.classes[label - BELT] for label in present)
    every_band = np.ones(belt.bands.count, dtype=bool)
    data = Dataset(np.concatenate(spectra), targets, classes, belt.bands, every_band, "reflectance")
    data = data.take(finite_rows(data.spectra))
    return fit(data.take(fair_sample(data.targets, _PIXELS)), recipe)


def split_table(table: Spectra) -> tuple[Bands, Materials, Materials]:
    """The bands of a camera for these spectra, reflectances to train on, and others to sort.

    Neighbours in a table are often repeats of one piece. So each material's first spectra train, its last are sorted,
    and a few between are left out. A table of counts is scaled as a whole.
    """
    good = np.arange(table.bands.count) if table.good_bands is None else np.flatnonzero(table.good_bands)
    if len(good) < _FEWEST_BANDS:
        raise InputError(f"{table.path}: expected spectra of {_FEWEST_BANDS} bands or more, but found {len(good)}.")
    kept = good[:: -(-len(good) // _MAX_BANDS)]
    values = np.asarray(table.values[:, kept], dtype=np.float64)
    centres_nm = table.bands.wavelengths_nm
    rows: defaultdict[str, list[int]] = defaultdict(list)
    for row in np.flatnonzero(finite_rows(values)).tolist():
        rows[table.names[row]].append(row)
    usable = {name: each for name, each in rows.items() if len(each) > 1 and name.casefold() != "belt"}
    if not 2 <= len(usable) <= _MAX_MATERIALS:
        raise InputError(
            f"{table.path}: expected 2 to {_MAX_MATERIALS} materials with at least two spectra each, but found "
            f"{len(usable)}. Give the spectra of one material the same name."
        )
    if (peak := np.nanpercentile(values, 99.9)) > 1.5:
        values = values * (_BRIGHTEST / peak)
    seen = {}
    unseen = {}
    for name, each in usable.items():
        guard = min(_MAX_GUARD_SPECTRA, len(each) // 3)
        tested = (len(each) - guard) // 2
        seen[name], unseen[name] = values[each[: -tested - guard]], values[each[-tested:]]
    return Bands(len(kept), None if centres_nm is None else centres_nm[kept]), seen, unseen
