"""Estimating one sensor's bands from another's."""

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats, Mask
from edgehsi.core.bands import Bands

_SAME_BAND = 0.02  # of the spacing: headers round their wavelengths differently
_MUCH_FINER = 2.5


def same_bands(one: Bands, other: Bands) -> bool:
    """Equal in number and, where both know them, in wavelength."""
    if one.count != other.count or one.wavelengths_nm is None or other.wavelengths_nm is None:
        return one.count == other.count
    return bool((np.abs(one.wavelengths_nm - other.wavelengths_nm) <= _SAME_BAND * np.abs(one.spacing)).all())


def resample(source: Bands, target: Bands) -> tuple[Affine, Mask]:
    """The map from source to target bands, and which targets the source covers. The others come out as 0.

    Interpolation is linear and stays within one run of the source, which reaches half a band past its ends. A much
    finer source is averaged over the target's width instead.
    """
    rows = [_row(source, centre, abs(width)) for centre, width in zip(target.positions, target.spacing, strict=True)]
    return Affine.from_rows(source.count, rows), np.array([len(taps) > 0 for _, taps in rows])


def _row(source: Bands, centre: float, width: float) -> tuple[int, Floats]:
    distances = np.abs(source.positions - centre)
    nearest = int(distances.argmin())
    spacing = abs(source.spacing[nearest])
    run = source.segments[source.segment_of_band[nearest]]
    if width >= _MUCH_FINER * spacing and distances[nearest] <= spacing / 2:
        overlap = np.clip((width / 2 - distances[run]) / spacing + 0.5, 0, 1)
        return run.start, overlap / overlap.sum()
    if distances[nearest] <= _SAME_BAND * spacing:
        return nearest, np.ones(1)
    other = nearest + int(np.sign((centre - source.positions[nearest]) * source.spacing[nearest]))
    if run.start <= other < run.stop:
        first = min(nearest, other)
        return first, distances[[first + 1, first]] / distances[first : first + 2].sum()
    return nearest, np.ones(1 if distances[nearest] <= spacing / 2 else 0)
