"""The demo's scenes: each gives a trained model, and a file of lines that training did not see."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Array, Labels, Mask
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
from edgehsi_sim.belt_training import RECIPE, split_table, train_on_belt
from edgehsi_sim.conveyor import BELT, Conveyor
from edgehsi_sim.scoring import Machine
from edgehsi_sim.sensor import Sensor

RATE_HZ = 1000
"""The line rate of the demo's scored run."""
DARK_FILE = "DARKREF_belt.hdr"
WHITE_FILE = "WHITEREF_belt.hdr"

# Pixels of 1 mm, 10 to a lane. The jets are far away, so that a busy laptop still meets them.
_MACHINE = Machine(samples=640, speed_m_s=1, rate_hz=RATE_HZ, distance_mm=600)
# Light enough to leave a slow laptop half of each line period. Real spectra get the simulator's usual, heavier recipe.
_MODELLED_BELT_RECIPE = "savgol(11, 2) | pca(16, whiten=true) | svm(C=30, gamma=0.03, compress=64)"
_BELT_BANDS = 224
_DEFAULT_BELT_LINES = 3000
_MAX_STORED_LINES = 1500
_TRAINING_SEED = 1
_SORTING_SEED = 2
_LINE_CHUNK = 50

_TRAINING_SHARE = 0.25
_GUARD_PIXELS = 3
_INDIAN_PINES_CLASSES = (
    "Alfalfa", "Corn-notill", "Corn-mintill", "Corn", "Grass-pasture", "Grass-trees", "Grass-pasture-mowed",
    "Hay-windrowed", "Oats", "Soybean-notill", "Soybean-mintill", "Soybean-clean", "Wheat", "Woods",
    "Buildings-grass-trees-drives", "Stone-steel-towers",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class SortingTask:
    """The belt that a scene shows, the machine that sorts it, and the names of the materials to eject."""

    belt: Conveyor
    machine: Machine
    targets: Sequence[str]


@dataclass(frozen=True, eq=False)
class DemoScene:
    """A scene that is ready to be streamed and scored."""

    description: str
    """What the user is told of the data and where they come from."""
    model: Model
    path: Path
    """The header of the ENVI cube to stream."""
    lines: int
    """How many lines to stream. The file loops if it has fewer."""
    truth: Labels
    """The true labels of the first pass through the file, as (lines, samples). 0 where a pixel is not tested."""
    simulated: bool
    sort: SortingTask | None = None
    """None if the scene is only classified."""


def conveyor(folder: Path, lines: int | None, table: Path | None, targets: Sequence[str]) -> DemoScene:
    """Train on one simulated belt, and write another to `folder` with its references.

    The flakes are of modelled polymers, or of the named spectra in `table`. Without `targets`, the jets eject PVC or
    else the first material. The lines are made beforehand, because simulating one takes longer than classifying it.
    """
    lines = lines or _DEFAULT_BELT_LINES
    training_belt, belt = _make_belts(table)
    targets = _choose_targets(belt, targets)

    sensor = Sensor(belt.bands.count, belt.samples)
    dark, white = sensor.references()
    for name, reference in ((DARK_FILE, dark), (WHITE_FILE, white)):
        with CubeWriter(folder / name, belt.samples, belt.bands, np.float32) as writer:
            writer.write(reference)

    path = folder / "belt.hdr"
    stored_lines = min(lines, _MAX_STORED_LINES)
    truth = np.empty((stored_lines, belt.samples), np.uint16)
    with progress_bar() as progress, CubeWriter(path, belt.samples, belt.bands, np.uint16) as writer:
        task = progress.add_task("Training on one simulated belt", total=None)
        model = train_on_belt(training_belt, sensor, RECIPE if table else _MODELLED_BELT_RECIPE)

        progress.update(task, description="Simulating another", total=stored_lines)
        for start in range(0, stored_lines, _LINE_CHUNK):
            stop = min(start + _LINE_CHUNK, stored_lines)
            reflectance, labels = belt.render(start, stop)
            truth[start:stop] = labels
            writer.write(sensor.expose(reflectance))
            progress.update(task, completed=stop)

    flakes = f"Flakes with spectra from {table.name}" if table else "Polymer flakes"
    description = (
        f"{flakes} on a belt, {belt.samples} samples x {belt.bands.count} bands. "
        f"{_MACHINE.lanes} air jets eject {', '.join(targets)}. These data are simulated."
    )
    return DemoScene(description, model, path, lines, truth, simulated=True, sort=SortingTask(belt, _MACHINE, targets))


def _make_belts(table: Path | None) -> tuple[Conveyor, Conveyor]:
    """Make a belt to train on and a belt to sort, with the same bands and classes."""
    samples = _MACHINE.samples
    if table is None:
        return Conveyor(samples, _BELT_BANDS, _TRAINING_SEED), Conveyor(samples, _BELT_BANDS, _SORTING_SEED)

    spectra = open_data(table)
    if not isinstance(spectra, Spectra):
        spectra.close()
        raise InputError(f"{table}: expected a table or library of named spectra, but this is a cube.")
    bands, to_train, to_sort = split_table(spectra)
    return (
        Conveyor(samples, bands, _TRAINING_SEED, materials=to_train),
        Conveyor(samples, bands, _SORTING_SEED, materials=to_sort),
    )


def _choose_targets(belt: Conveyor, requested: Sequence[str]) -> list[str]:
    """Return the materials to eject, each once. Raises InputError if one is not on the belt."""
    materials = [each.name for each in belt.classes if each.label != BELT]
    targets = list(dict.fromkeys(requested))
    if not targets:
        targets = ["PVC" if "PVC" in materials else materials[0]]
    check_names("--eject", targets, materials, "material")
    return targets


def indian_pines(folder: Path, lines: int | None) -> DemoScene:
    """Train on the left quarter of each field of Indian Pines, and write the whole scene to `folder`.

    Only pixels beyond a guard band around the training pixels are tested. Without `lines`, it is streamed once.
    """
    from scipy import ndimage

    datasets = import_extra("tensorly.datasets", "scenes", "The Indian Pines scene")
    loaded = datasets.load_indian_pines()
    values = np.asarray(loaded["tensor"])  # (lines, samples, bands)
    truth = np.asarray(loaded["ticks"][0], dtype=np.uint16)
    bands = Bands.of(values.shape[2], loaded["ticks"][1])
    classes = tuple(
        ClassInfo(index + 1, name, default_colour(index)) for index, name in enumerate(_INDIAN_PINES_CLASSES)
    )

    is_training = _left_of_each_field(truth, classes)
    with progress_bar() as progress:
        progress.add_task("Training on a quarter of each field", total=None)
        data = _dataset(values[is_training], truth[is_training], classes, bands)
        model = fit(data, "scale | svm(C=100)")

    path = folder / "scene.hdr"
    with CubeWriter(path, values.shape[1], bands, np.uint16) as writer:
        writer.write(values.transpose(0, 2, 1))

    is_near_training = ndimage.maximum_filter(is_training, size=2 * _GUARD_PIXELS + 1)
    test_truth = truth * ~is_near_training
    lines = lines or len(truth)
    description = (
        "Indian Pines: real AVIRIS data and labels by Baumgardner, Biehl and Landgrebe, Purdue University "
        "(doi:10.4231/R7RX991C, CC BY 3.0)."
    )
    return DemoScene(description, model, path, lines, test_truth[:lines], simulated=False)


def _left_of_each_field(truth: Labels, classes: Sequence[ClassInfo]) -> Mask:
    """Mark the training pixels: the leftmost `_TRAINING_SHARE` of each connected region of one class."""
    from scipy import ndimage

    columns = np.indices(truth.shape)[1]
    is_left = np.zeros(truth.shape, dtype=bool)
    for each in classes:
        field_numbers, count = ndimage.label(truth == each.label)
        for number in range(1, count + 1):
            in_field = field_numbers == number
            last_column = np.quantile(columns[in_field], _TRAINING_SHARE)
            is_left |= in_field & (columns <= last_column)
    return is_left


def _dataset(spectra: Array, labels: Labels, classes: tuple[ClassInfo, ...], bands: Bands) -> Dataset:
    """Make training data of (n, bands) spectra and their labels. `classes` must ascend by label."""
    targets = np.searchsorted([each.label for each in classes], labels)
    return Dataset(spectra, targets, classes, bands, np.ones(bands.count, dtype=bool))
