"""The demo's scenes: each gives a trained model, and a file of lines that training did not see."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Array, Labels
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo, default_colour
from edgehsi.core.errors import InputError, import_extra
from edgehsi.core.spectra import Spectra
from edgehsi.formats.envi.writer import CubeWriter
from edgehsi.formats.opening import open_data
from edgehsi.model.dataset import Dataset
from edgehsi.model.fitting import fit
from edgehsi.model.model import Model
from edgehsi.reports.terminal import progress_bar
from edgehsi.sorting.rules import check_names
from edgehsi_sim.belt_training import split_table, train_on_belt
from edgehsi_sim.conveyor import BELT, Conveyor
from edgehsi_sim.scoring import Machine
from edgehsi_sim.sensor import Sensor

RATE_HZ = 1000
# Pixels of 1 mm, 10 to a lane. The jets are far away, so that a busy laptop still meets them.
_MACHINE = Machine(samples=640, speed_m_s=1, rate_hz=RATE_HZ, distance_mm=600)
_BELT_BANDS = 224
_BELT_LINES = 3000
_LONGEST_BELT = 1500
_LINE_CHUNK = 50
_GUARD_PIXELS = 3
_INDIAN_PINES_CLASSES = (
    "Alfalfa,Corn-notill,Corn-mintill,Corn,Grass-pasture,Grass-trees,Grass-pasture-mowed,Hay-windrowed,Oats,"
    "Soybean-notill,Soybean-mintill,Soybean-clean,Wheat,Woods,Buildings-grass-trees-drives,Stone-steel-towers"
)


@dataclass(frozen=True, eq=False)
class Sort:
    belt: Conveyor
    machine: Machine
    targets: Sequence[str]


@dataclass(frozen=True, eq=False)
class DemoScene:
    description: str
    model: Model
    path: Path
    lines: int
    """To stream. The file loops if it has fewer."""
    truth: Labels
    """0 where a pixel is not tested."""
    simulated: bool
    sort: Sort | None = None


def conveyor(folder: Path, lines: int | None, table: Path | None, targets: Sequence[str]) -> DemoScene:
    """The lines are made beforehand, because simulating one takes longer than classifying it."""
    lines = lines or _BELT_LINES
    seen, unseen = _belts(table)
    names = [each.name for each in unseen.classes if each.label != BELT]
    targets = list(dict.fromkeys(targets)) or ["PVC" if "PVC" in names else names[0]]
    check_names("--eject", targets, names, "material")
    sensor = Sensor(seen.bands.count, seen.samples)
    for name, reference in zip(("DARKREF_belt.hdr", "WHITEREF_belt.hdr"), sensor.references(), strict=True):
        with CubeWriter(folder / name, seen.samples, seen.bands, np.float32) as writer:
            writer.write(reference)
    truth = np.empty((min(lines, _LONGEST_BELT), seen.samples), np.uint16)
    with progress_bar() as progress, CubeWriter(folder / "belt.hdr", seen.samples, seen.bands, np.uint16) as writer:
        task = progress.add_task("Training on one simulated belt", total=None)
        model = train_on_belt(seen, sensor)
        progress.update(task, description="Simulating another", total=len(truth))
        for start in range(0, len(truth), _LINE_CHUNK):
            stop = min(start + _LINE_CHUNK, len(truth))
            reflectance, truth[start:stop] = unseen.render(start, stop)
            writer.write(sensor.expose(reflectance))
            progress.update(task, completed=stop)
    description = (
        f"{f'Flakes with spectra from {table.name}' if table else 'Polymer flakes'} on a belt, {seen.samples} samples "
        f"x {seen.bands.count} bands. {_MACHINE.lanes} air jets eject {', '.join(targets)}. These data are simulated."
    )
    return DemoScene(description, model, folder / "belt.hdr", lines, truth, True, Sort(unseen, _MACHINE, targets))


def _belts(table: Path | None) -> tuple[Conveyor, Conveyor]:
    """One to train on, and one to sort."""
    if table is None:
        return Conveyor(_MACHINE.samples, _BELT_BANDS, 1), Conveyor(_MACHINE.samples, _BELT_BANDS, 2)
    spectra = open_data(table)
    if not isinstance(spectra, Spectra):
        spectra.close()
        raise InputError(f"{table}: expected a table or library of named spectra, but this is a cube.")
    bands, seen, unseen = split_table(spectra)
    return Conveyor(_MACHINE.samples, bands, 1, materials=seen), Conveyor(_MACHINE.samples, bands, 2, materials=unseen)


def indian_pines(folder: Path, lines: int | None) -> DemoScene:
    """Trained on the left quarter of each field, and tested beyond a guard band."""
    from scipy import ndimage

    loaded = import_extra("tensorly.datasets", "scenes", "The Indian Pines scene").load_indian_pines()
    values = np.asarray(loaded["tensor"])
    truth = np.asarray(loaded["ticks"][0], dtype=np.uint16)
    bands = Bands.of(values.shape[2], loaded["ticks"][1])
    classes = tuple(
        ClassInfo(at + 1, name, default_colour(at)) for at, name in enumerate(_INDIAN_PINES_CLASSES.split(","))
    )
    columns = np.indices(truth.shape)[1]
    is_training = np.zeros(truth.shape, dtype=bool)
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
    return DemoScene(
        description, model, folder / "scene.hdr", lines or len(truth), tested[: lines or None], simulated=False
    )


def _dataset(spectra: Array, labels: Labels, classes: tuple[ClassInfo, ...], bands: Bands) -> Dataset:
    targets = np.searchsorted([each.label for each in classes], labels)
    return Dataset(spectra, targets, classes, bands, np.ones(bands.count, dtype=bool))
