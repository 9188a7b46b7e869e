"""Correcting the faults of a detector's elements in the right order: bad lines, then stripes, then smile."""

from dataclasses import asdict
from typing import Any

import numpy as np

from edgehsi.core.arrays import Floats32, Mask
from edgehsi.core.errors import InputError
from edgehsi.scene.preparation.bad_lines import Repair
from edgehsi.scene.preparation.corrected import CorrectedCube, Correction
from edgehsi.scene.preparation.smile import Desmile
from edgehsi.scene.preparation.stripes import Destripe

_MIN_LINES = 16
_MIN_SAMPLES = 8
_MAX_SLANT_SAMPLES = 3


def correct_detector(cube: CorrectedCube, bad_lines: bool, stripes: bool, smile: bool) -> dict[str, Any]:
    """Add the chosen corrections to the cube, and return what they found, ready for a JSON report.

    Each is learned from lines that the earlier ones have corrected. Raises InputError if the scene is too small to
    learn from, or has been map-projected.
    """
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
        repair = Repair(sample, cube.bands, good)
        add(repair)
        found["bad_lines"] = {"found": repair.count, "beyond_repair": repair.lost}
    if stripes:
        destripe = Destripe(sample, good)
        add(destripe)
        found["stripe_strength"] = destripe.strength
    if smile:
        desmile = Desmile(sample, cube.bands, good)
        cube.corrections.append(desmile)  # this sample is not used again, so it need not be corrected
        found["smile"] = [asdict(each) for each in desmile.smiles]
    return found


def _check_columns(cube: CorrectedCube, sample: Floats32) -> None:
    """Refuse a scene whose columns are too few or too short to learn from, or are not detector elements."""
    has_data = np.array([np.isfinite(line).any(axis=0) for line in sample])
    has_data = has_data[has_data.any(axis=1)]
    if len(has_data) < _MIN_LINES or cube.shape[2] < _MIN_SAMPLES:
        raise InputError(
            f"{cube.path}: telling the detector's faults from the ground needs {_MIN_LINES} lines of "
            f"{_MIN_SAMPLES} samples, but it has {len(has_data)} with data, of {cube.shape[2]}. Give a larger scene."
        )

    # Both edges of a projected swath move the same way, so one margin grows as the other shrinks.
    # A corner of fill moves only one edge.
    left = _margin_growth(has_data)
    right = _margin_growth(has_data[:, ::-1])
    if left * right < 0 and min(abs(left), abs(right)) > _MAX_SLANT_SAMPLES:
        raise InputError(
            f"{cube.path}: its swath runs at a slant, so it has been map-projected, and its columns are no longer "
            "detector elements. Repair bad lines, stripes and smile in the unprojected product, such as Hyperion's L1R."
        )


def _margin_growth(has_data: Mask) -> float:
    """Return how many samples wider the empty left margin is in the second half of the lines than in the first."""
    first_half, second_half = np.array_split(has_data.argmax(axis=1), 2)
    return float(np.median(second_half) - np.median(first_half))
