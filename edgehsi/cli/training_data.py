"""From the files that `train` is given to a dataset."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from edgehsi.cli.common import progress_bar
from edgehsi.core.atomic import refuse_overwriting
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import Spectra
from edgehsi.formats.options import ReadOptions
from edgehsi.model.dataset import Dataset
from edgehsi.model.gathering import Scene, gather
from edgehsi.runtime.inputs import choose_references
from edgehsi.runtime.replay import Replay
from edgehsi.runtime.sources import SpectraCube, open_file
from edgehsi.runtime.station import CalibrationSettings
from edgehsi.scene.labelled import labelled_scene


@contextmanager
def open_dataset(
    paths: Sequence[Path],
    label_paths: Sequence[Path] | None,
    references: CalibrationSettings,
    options: ReadOptions,
    output: Path,
) -> Iterator[Dataset]:
    """With `label_paths` None, pixels are drawn from all over the cubes. These stay open for spatial steps."""
    with ExitStack() as stack:
        opened = [stack.enter_context(open_file(path, options)) for path in paths]
        cubes = [each for each in opened if not isinstance(each, SpectraCube)]
        if label_paths is not None and len(label_paths) != len(cubes):
            raise InputError(
                "Each cube needs its own --labels MAP, in the same order, and a table needs none. "
                f"Cubes given: {len(cubes)}. Label maps given: {len(label_paths)}."
            )
        inputs = [*(label_paths or ()), *(path for each in opened for path in each.files)]
        refuse_overwriting([output], [*inputs, references.file, references.dark, references.white])
        remaining = iter(label_paths or ())
        origins = [_origin(each, remaining, references, options) for each in opened]
        with progress_bar() as progress:
            task = progress.add_task("Reading", total=sum(map(len, cubes)))
            dataset = gather(origins, partial(progress.advance, task))
        yield dataset


def _origin(
    cube: Cube, label_paths: Iterator[Path], references: CalibrationSettings, options: ReadOptions
) -> Scene | Spectra:
    if not isinstance(cube, SpectraCube):
        return labelled_scene(cube, next(label_paths, None), references, options)
    chosen = choose_references(references, Replay(cube).info, cube, options)
    values = chosen.calibration().reflectance(cube[:], mask_saturated=True)[:, :, 0]
    return replace(cube.spectra, values=values, units=cube.spectra.units if chosen.white is None else "reflectance")
