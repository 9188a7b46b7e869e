"""From the files that `train` is given to a dataset."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from edgehsi.cli.common import progress_bar
from edgehsi.core.atomic import refuse_overwriting
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import Spectra
from edgehsi.formats.labels import read_labels
from edgehsi.formats.options import ReadOptions
from edgehsi.model.datasets import Scene, gather
from edgehsi.model.model import Units
from edgehsi.model.training import Dataset
from edgehsi.runtime.replay import Replay
from edgehsi.runtime.session import choose_references
from edgehsi.runtime.sources import SpectraCube, open_file
from edgehsi.runtime.station import CalibrationSettings


def load_dataset(
    paths: Sequence[Path],
    label_paths: Sequence[Path],
    references: CalibrationSettings,
    options: ReadOptions,
    output: Path,
) -> Dataset:
    with ExitStack() as stack:
        opened = [stack.enter_context(open_file(path, options)) for path in paths]
        cubes = [each for each in opened if not isinstance(each, SpectraCube)]
        if len(label_paths) != len(cubes):
            raise InputError(
                f"Each cube needs its own --labels MAP, in the same order, and a table needs none. "
                f"There are {len(cubes)} cubes and {len(label_paths)} label maps."
            )
        inputs = [
            *label_paths,
            *(path for each in opened for path in each.files),
            references.file,
            references.dark,
            references.white,
        ]
        refuse_overwriting([output], inputs)
        remaining = iter(label_paths)
        origins = [
            _origin(each, None if isinstance(each, SpectraCube) else next(remaining), references, options)
            for each in opened
        ]
        with progress_bar() as progress:
            task = progress.add_task("Reading", total=sum(map(len, cubes)))
            return gather(origins, partial(progress.advance, task))


def _origin(cube: Cube, labels: Path | None, settings: CalibrationSettings, options: ReadOptions) -> Scene | Spectra:
    references = choose_references(settings, Replay(cube).info, cube, options)
    reflectance = partial(references.calibration().reflectance, mask_saturated=True)
    if isinstance(cube, SpectraCube):
        return Spectra(cube.path, reflectance(cube[:])[:, :, 0], cube.bands, cube.names, cube.good_bands)
    assert labels is not None
    units: Units = "reflectance" if references.white is not None else "counts" if cube.dtype.kind in "ui" else "unknown"
    return Scene(cube, read_labels(labels, (len(cube), cube.shape[2]), options), reflectance, units)
