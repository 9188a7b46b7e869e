"""Reading the files that `edgehsi train` is given into a dataset."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from edgehsi.api.labelled_cube import labelled_cube
from edgehsi.api.mask_classes import name_masks_after_files
from edgehsi.core.atomic import refuse_overwriting
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import LabelMap, Spectra
from edgehsi.engine.reference_choice import CalibrationSettings, references_for_cube
from edgehsi.formats.field.naming import name_after_folders
from edgehsi.formats.labels.reader import labels_for
from edgehsi.formats.opening import input_files
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.spectra_cube import SpectraCube, open_as_cube
from edgehsi.model.dataset import Dataset
from edgehsi.model.gathering import LabelledCube, gather_dataset
from edgehsi.model.label_checks import check_labels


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
        paths_by_cube = None if label_paths is None else _label_paths_by_cube(cubes, label_paths)

        inputs = [*input_files(*(label_paths or ())), *(path for each in opened for path in each.files)]
        refuse_overwriting([output], [*inputs, *references.paths.values()])

        is_shared = label_paths is not None and len(label_paths) < len(cubes)
        label_maps = [
            labels_for(cube, each, options, is_shared) for cube, each in zip(cubes, paths_by_cube or (), strict=False)
        ]
        remaining_labels = iter(label_maps)
        origins = [_training_input(each, remaining_labels, references, options) for each in opened]
        scenes = iter(name_masks_after_files([each for each in origins if isinstance(each, LabelledCube)]))
        tables = iter(name_after_folders([each for each in origins if isinstance(each, Spectra)], options.name_from))
        origins = [next(tables) if isinstance(each, Spectra) else next(scenes) for each in origins]
        if options.group_column and not any(isinstance(each, Spectra) and each.groups for each in origins):
            raise InputError("--group-column is for a table with a spectrum in each row, and none is given.")
        total_lines = sum(map(len, cubes))
        data = gather_dataset(origins, lambda lines: on_progress(lines, total_lines))
        if label_paths is not None:
            check_labels(data)
        yield data


def _label_paths_by_cube(cubes: Sequence[Cube], label_paths: Sequence[Path]) -> list[Sequence[Path]]:
    """Give each cube its labels: a file of its own, all the masks of a single cube, or one file that covers all."""
    if len(label_paths) == len(cubes):
        return [[path] for path in label_paths]
    if len(cubes) == 1 and label_paths:
        return [label_paths]
    if cubes and len(label_paths) == 1:
        return [label_paths] * len(cubes)
    flat = next((cube for cube in cubes if cube.bands.count == 1), None)
    if flat is not None:
        raise InputError(f"{flat.path}: has one band, and so no spectra. If it is ground truth, give it as --labels.")
    raise InputError(
        "Each cube needs its own --labels MAP, in the same order, and a table needs none. "
        f"Cubes given: {len(cubes)}. Label maps given: {len(label_paths)}."
    )


def _training_input(
    cube: Cube, label_maps: Iterator[LabelMap], references: CalibrationSettings, options: ReadOptions
) -> LabelledCube | Spectra:
    """Calibrate one opened file. A cube takes the next of `label_maps`, while a table brings its own names."""
    if not isinstance(cube, SpectraCube):
        return labelled_cube(cube, next(label_maps, None), references, options)
    chosen = references_for_cube(references, cube, options)
    calibration = chosen.calibration()
    values = calibration.reflectance(cube[:], mask_saturated=True)[:, :, 0]
    units = cube.spectra.units if chosen.white is None else "reflectance"
    return replace(cube.spectra, values=values, units=units, good_bands=calibration.good_bands)
