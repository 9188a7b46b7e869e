"""The corrections of single detector elements, in their order."""

from dataclasses import asdict
from typing import Any

import numpy as np

from edgehsi.core.arrays import Floats32
from edgehsi.core.errors import InputError
from edgehsi.scene.preparation.bad_lines import Repair
from edgehsi.scene.preparation.corrected import Corrected, Correction
from edgehsi.scene.preparation.smile import Desmile
from edgehsi.scene.preparation.stripes import Destripe

_MIN_LINES = 16
_MIN_SAMPLES = 8
_MAX_SLANT_SAMPLES = 3


def correct_detector(cube: Corrected, bad_lines: bool, stripes: bool, smile: bool) -> dict[str, Any]:
    """Adds the corrections to the cube, each learned after the one before it, and says what was found."""
    found: dict[str, Any] = {}
    if not (bad_lines or stripes or smile):
        return found
    sample = cube.sample()
    good = cube.usable_bands
    _check_columns(cube, sample)

    def add(correction: Correction) -> None:
        correction(sample)
        cube.corrections.append(correction)

    if bad_lines:
        add(repair := Repair(sample, cube.bands, good))
        found["bad_lines"] = {"found": repair.count, "beyond_repair": repair.lost}
    if stripes:
        add(destripe := Destripe(sample, good))
        found["stripe_strength"] = destripe.strength
    if smile:
        cube.corrections.append(desmile := Desmile(sample, cube.bands, good))
        found["smile"] = [asdict(each) for each in desmile.smiles]
    return found


def _check_columns(cube: Corrected, sample: Floats32) -> None:
    has_data = np.array([np.isfinite(line).any(axis=0) for line in sample])
    has_data = has_data[has_data.any(axis=1)]
    if len(has_data) < _MIN_LINES or cube.shape[2] < _MIN_SAMPLES:
        raise InputError(
            f"{cube.path}: telling the detector's faults from the ground needs {_MIN_LINES} lines of "
            f"{_MIN_SAMPLES} samples, but it has {len(has_data)} with data, of {cube.shape[2]}. Give a larger scene."
        )
    # Both edges of a projected swath move the same way. A corner of fill moves only one.
    moves = [
        np.diff([np.median(half) for half in np.array_split(edge.argmax(axis=1), 2)])[0]
        for edge in (has_data, has_data[:, ::-1])
    ]
    if moves[0] * moves[1] < 0 and min(map(abs, moves)) > _MAX_SLANT_SAMPLES:
        raise InputError(
            f"{cube.path}: its swath runs at a slant, so it has been map-projected, and its columns are no longer "
            "detector elements. Mend bad lines, stripes and smile in the unprojected product, such as Hyperion's L1R."
        )
