"""A cube and its labels, as training takes them."""

from pathlib import Path

import numpy as np

from edgehsi.core.cube import Cube
from edgehsi.core.spectra import LabelMap
from edgehsi.engine.calibrated_cube import CalibratedCube
from edgehsi.engine.reference_choice import CalibrationSettings
from edgehsi.formats.labels.reader import read_labels
from edgehsi.formats.options import DEFAULTS, ReadOptions
from edgehsi.model.gathering import LabelledCube

_MAX_UNLABELLED_PIXELS = 50_000
_ITS_OWN = CalibrationSettings()


def labelled_cube(
    cube: Cube,
    labels: LabelMap | Path | None,
    references: CalibrationSettings = _ITS_OWN,
    options: ReadOptions = DEFAULTS,
) -> LabelledCube:
    """Without labels, pixels are drawn from all over the cube."""
    shape = (len(cube), cube.shape[2])
    if isinstance(labels, Path):
        labels = read_labels(labels, shape, options)
    calibrated = CalibratedCube(cube, references, options, np.float64, masks_full_scale=True)
    return LabelledCube(calibrated, labels or _scattered(cube.path, shape), calibrated.units)


def _scattered(path: Path, shape: tuple[int, int]) -> LabelMap:
    labels = np.zeros(shape, np.uint16)
    chosen = np.random.default_rng(0).choice(labels.size, min(labels.size, _MAX_UNLABELLED_PIXELS), replace=False)
    labels.flat[chosen] = 1
    return LabelMap(path, labels)
