"""Estimating one sensor's bands from another's."""

from collections.abc import Iterable

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats, Indices, Mask
from edgehsi.core.bands import Bands

_SAME_BAND_TOLERANCE = 0.02  # of the spacing: headers round their wavelengths differently
_MIN_RATIO_TO_AVERAGE = 2.5  # of a target band's width to the source's spacing


def same_bands(one: Bands, other: Bands) -> bool:
    """Tell whether two axes are equal in their number of bands and, where both know them, in their wavelengths."""
    if one.count != other.count or one.wavelengths_nm is None or other.wavelengths_nm is None:
        return one.count == other.count
    differences = np.abs(one.wavelengths_nm - other.wavelengths_nm)
    return bool((differences <= _SAME_BAND_TOLERANCE * np.abs(one.spacing)).all())


def places_among(part: Bands, whole: Bands) -> Indices | None:
    """Return which band of `whole` each band of `part` is, if it is a selection of them, as multi-ROI makes.

    Every second or third band is none, since binned bands may be named after their first row.
    """
    if part.wavelengths_nm is None or whole.wavelengths_nm is None or part.count >= whole.count:
        return None
    distances = np.abs(part.wavelengths_nm[:, None] - whole.wavelengths_nm)
    places = distances.argmin(axis=1)
    steps = np.diff(places)
    are_same = (distances.min(axis=1) <= _SAME_BAND_TOLERANCE * np.abs(whole.spacing[places])).all()
    may_be_binned = len(steps) > 0 and steps.min() == steps.max() > 1
    return places if are_same and (steps > 0).all() and not may_be_binned else None


def resample(source: Bands, target: Bands) -> tuple[Affine, Mask]:
    """Return the map from source to target bands, and a mask of the targets that the source covers.

    The others come out as 0. Interpolation is linear and stays within one segment of the source, which reaches half a
    band past its ends. A much finer source is averaged over the target's width instead.
    """
    rows = [_row(source, centre, abs(width)) for centre, width in zip(target.positions, target.spacing, strict=True)]
    covered = np.array([len(taps) > 0 for _, taps in rows])
    return Affine.from_rows(source.count, rows), covered


def _row(source: Bands, centre: float, width: float) -> tuple[int, Floats]:
    """Return the (first source band, weights) that estimate one target band. One that is not covered has no weights."""
    distances = np.abs(source.positions - centre)
    nearest = int(distances.argmin())
    spacing = abs(source.spacing[nearest])
    segment = source.segments[source.segment_of_band[nearest]]
    is_within_nearest = distances[nearest] <= spacing / 2

    if width >= _MIN_RATIO_TO_AVERAGE * spacing and is_within_nearest:
        overlap = np.clip((width / 2 - distances[segment]) / spacing + 0.5, 0, 1)
        return segment.start, overlap / overlap.sum()

    if distances[nearest] <= _SAME_BAND_TOLERANCE * spacing:
        return nearest, np.ones(1)

    # Interpolate between the nearest band and the one on the other side of the centre, if the segment has one.
    other = nearest + int(np.sign((centre - source.positions[nearest]) * source.spacing[nearest]))
    if segment.start <= other < segment.stop:
        first = min(nearest, other)
        return first, distances[[first + 1, first]] / distances[first : first + 2].sum()
    return nearest, np.ones(1 if is_within_nearest else 0)


def with_joins_of(bands: Bands, others: Iterable[Bands]) -> Bands:
    """Return `bands` with a break wherever one of the `others` joins two detectors, so that merged files keep them."""
    breaks: set[int] = set()
    for other in others:
        if same_bands(bands, other):
            breaks.update(other.breaks)
        elif bands.wavelengths_nm is not None and other.wavelengths_nm is not None:
            for segment in other.segments[1:]:
                join_nm = other.wavelengths_nm[segment.start - 1 : segment.start + 1].mean()
                breaks.update((np.flatnonzero(np.diff(bands.wavelengths_nm > join_nm)) + 1).tolist())
    return bands.with_breaks(breaks)
