"""A cube and its labels, as training takes them."""

from pathlib import Path

import numpy as np

from edgehsi.core.cube import Cube
from edgehsi.core.spectra import LabelMap
from edgehsi.engine.calibrated_cube import CalibratedCube
from edgehsi.engine.reference_choice import CalibrationSettings
from edgehsi.formats.labels.reader import labels_for
from edgehsi.formats.options import DEFAULTS, ReadOptions
from edgehsi.model.gathering import LabelledCube

_MAX_UNLABELLED_PIXELS = 50_000
_CUBES_OWN_REFERENCES = CalibrationSettings()


def labelled_cube(
    cube: Cube,
    labels: LabelMap | Path | None,
    references: CalibrationSettings = _CUBES_OWN_REFERENCES,
    options: ReadOptions = DEFAULTS,
) -> LabelledCube:
    """Pair a cube, calibrated as it is read, with its labels, which are a map or the path of one.

    Without labels, pixels are drawn from all over the cube, for recipes that find their own classes.
    """
    shape = (len(cube), cube.shape[2])
    if isinstance(labels, Path):
        labels = labels_for(cube, [labels], options)
    calibrated = CalibratedCube(cube, references, options, np.float64, masks_full_scale=True)
    return LabelledCube(calibrated, labels or _random_labels(cube.path, shape), calibrated.units)


def _random_labels(path: Path, shape: tuple[int, int]) -> LabelMap:
    """Give label 1 to a bounded number of pixels, chosen at random but the same on every run."""
    labels = np.zeros(shape, np.uint16)
    chosen = np.random.default_rng(0).choice(labels.size, min(labels.size, _MAX_UNLABELLED_PIXELS), replace=False)
    labels.flat[chosen] = 1
    return LabelMap(path, labels)
