"""Reading the files that `edgehsi train` is given into a dataset."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from edgehsi.api.labelled_cube import labelled_cube
from edgehsi.core.atomic import refuse_overwriting
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import Spectra
from edgehsi.engine.reference_choice import CalibrationSettings, references_for_cube
from edgehsi.formats.field.naming import name_after_folders
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.spectra_cube import SpectraCube, open_as_cube
from edgehsi.model.dataset import Dataset
from edgehsi.model.gathering import LabelledCube, gather_dataset


@contextmanager
def open_dataset(
    paths: Sequence[Path],
    label_paths: Sequence[Path] | None,
    references: CalibrationSettings,
    options: ReadOptions,
    output: Path,
    on_progress: Callable[[int, int], None] = lambda lines, total: None,
) -> Iterator[Dataset]:
    """Read the labelled pixels of cubes and tables, once it is certain that `output` overwrites none of them.

    With `label_paths` None, pixels are drawn from all over the cubes. The cubes stay open for spatial steps.
    `on_progress` is told how many more lines have been read, and how many there are in all.
    """
    with ExitStack() as stack:
        opened = [stack.enter_context(open_as_cube(path, options)) for path in paths]
        cubes = [each for each in opened if not isinstance(each, SpectraCube)]
        if label_paths is not None and len(label_paths) != len(cubes):
            raise InputError(
                "Each cube needs its own --labels MAP, in the same order, and a table needs none. "
                f"Cubes given: {len(cubes)}. Label maps given: {len(label_paths)}."
            )

        inputs = [*(label_paths or ()), *(path for each in opened for path in each.files)]
        refuse_overwriting([output], [*inputs, *references.paths.values()])

        remaining_labels = iter(label_paths or ())
        origins = [_training_input(each, remaining_labels, references, options) for each in opened]
        tables = iter(name_after_folders([each for each in origins if isinstance(each, Spectra)], options.name_from))
        origins = [next(tables) if isinstance(each, Spectra) else each for each in origins]
        total_lines = sum(map(len, cubes))
        yield gather_dataset(origins, lambda lines: on_progress(lines, total_lines))


def _training_input(
    cube: Cube, label_paths: Iterator[Path], references: CalibrationSettings, options: ReadOptions
) -> LabelledCube | Spectra:
    """Calibrate one opened file. A cube takes the next of `label_paths`, while a table brings its own names."""
    if not isinstance(cube, SpectraCube):
        return labelled_cube(cube, next(label_paths, None), references, options)
    chosen = references_for_cube(references, cube, options)
    calibration = chosen.calibration()
    values = calibration.reflectance(cube[:], mask_saturated=True)[:, :, 0]
    units = cube.spectra.units if chosen.white is None else "reflectance"
    return replace(cube.spectra, values=values, units=units, good_bands=calibration.good_bands)
