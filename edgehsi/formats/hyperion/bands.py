"""The 242 bands of EO-1 Hyperion."""

import numpy as np

from edgehsi.core.arrays import Indices, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError, suggest

BAND_COUNT = 242
VNIR_COUNT = 70
DETECTORS = (slice(0, VNIR_COUNT), slice(VNIR_COUNT, BAND_COUNT))
SCALING_FACTORS = (40.0, 80.0)
"""Counts per W/(m2 sr um) of the two detectors."""

WAVELENGTHS_NM = np.concatenate(
    [355.588 + 10.1753 * np.arange(VNIR_COUNT), 851.923 + 10.08883 * np.arange(BAND_COUNT - VNIR_COUNT)]
).round(2)
BANDS = Bands(BAND_COUNT, WAVELENGTHS_NM)

# The segments of bands in each named set. Bands are numbered from 1, with both ends included.
BAND_SETS = {
    "calibrated": ((8, 57), (77, 224)),
    "clear": ((8, 57), (79, 120), (142, 164), (185, 221)),  # Liu, Sun and Yang: no water vapour, no overlap
}
_TOLERANCE_NM = 0.5  # where the detectors overlap, their bands lie further apart than twice this


def band_set(name: str) -> Mask:
    """A mask of those of the 242 bands that belong to a named set. An unknown name raises `InputError`."""
    if name not in BAND_SETS:
        raise InputError(f"--band-set: there is no set {name!r}. {suggest(name, BAND_SETS)}")
    members = np.zeros(BAND_COUNT, dtype=bool)
    for first, last in BAND_SETS[name]:
        members[first - 1 : last] = True
    return members


def band_indices(bands: Bands) -> Indices | None:
    """The index of each band among Hyperion's 242, matched by wavelength. None if they are another sensor's."""
    if bands.wavelengths_nm is None:
        return None
    distances = np.abs(bands.wavelengths_nm[:, None] - WAVELENGTHS_NM)
    return distances.argmin(axis=1) if distances.min(axis=1).max() <= _TOLERANCE_NM else None


def within_set(subject: object, bands: Bands, name: str) -> Mask:
    """A mask of those of `bands` that belong to a named set. Raises `InputError` if none does.

    Bands are matched by wavelength, so this also suits a cube that other software has cut down or corrected.
    """
    members = band_set(name)
    indices = band_indices(bands)
    if indices is None or not members[indices].any():
        raise InputError(f"{subject}: --band-set {name} chooses among Hyperion's bands, but this has {bands}. Omit it.")
    return members[indices]
