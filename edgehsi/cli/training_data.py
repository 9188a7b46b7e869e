"""From the files that `train` is given to a dataset."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from edgehsi.cli.common import progress_bar
from edgehsi.core.atomic import refuse_overwriting
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import LabelMap, Spectra
from edgehsi.formats.labels import read_labels
from edgehsi.formats.options import ReadOptions
from edgehsi.model.dataset import Dataset, Units
from edgehsi.model.gathering import Scene, gather
from edgehsi.runtime.inputs import choose_references
from edgehsi.runtime.replay import Replay
from edgehsi.runtime.sources import SpectraCube, open_file
from edgehsi.runtime.station import CalibrationSettings

_MOST_UNLABELLED_PIXELS = 50_000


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
    cube: Cube, label_paths: Iterator[Path], settings: CalibrationSettings, options: ReadOptions
) -> Scene | Spectra:
    references = choose_references(settings, Replay(cube).info, cube, options)
    reflectance = partial(references.calibration().reflectance, mask_saturated=True)
    if isinstance(cube, SpectraCube):
        return Spectra(cube.path, reflectance(cube[:])[:, :, 0], cube.bands, cube.names, cube.good_bands)
    path, shape = next(label_paths, None), (len(cube), cube.shape[2])
    units: Units = "reflectance" if references.white is not None else "counts" if cube.dtype.kind in "ui" else "unknown"
    return Scene(cube, read_labels(path, shape, options) if path else _scattered(cube.path, shape), reflectance, units)


def _scattered(path: Path, shape: tuple[int, int]) -> LabelMap:
    labels = np.zeros(shape, np.uint16)
    labels.flat[
        np.random.default_rng(0).choice(labels.size, min(labels.size, _MOST_UNLABELLED_PIXELS), replace=False)
    ] = 1
    return LabelMap(path, labels)
