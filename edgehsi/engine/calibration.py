"""Reflectance from raw counts, for each detector element: (raw - dark) / (white - dark), unclipped."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, DTypeLike

from edgehsi.core.arrays import Array, Floats, Indices, Mask
from edgehsi.core.bands import Bands, format_ranges
from edgehsi.core.errors import InputError
from edgehsi.core.fill_values import is_fill

log = logging.getLogger(__name__)

_USUAL_CEILINGS = (1023.0, 4095.0, 16383.0)  # full scale at 10, 12 and 14 bits
_WEAK_SHARE = 0.1  # an element that responds less than this share of its neighbours is dead
_NEIGHBOURS = 4  # on either side of an element
_REPAIR_REACH = 3  # how many elements away a donor may be
_MAX_DEAD_SHARE = 0.9  # with more dead elements than this, the white is refused


@dataclass(frozen=True, eq=False)
class Repairs:
    """How to replace each dead element: by a weighted sum of two valid ones, its donors.

    Elements are flat indices into a (bands, samples) line. `elements` is (repairs,), and the others are (repairs, 2).
    """

    elements: Indices
    donors: Indices
    weights: Floats


class Calibration:
    """Turns raw counts into reflectance, and knows which of the detector's elements are dead.

    This is the reference implementation, in float64. `engine.reader` lays the same numbers out for the kernel.
    `dark`, `gain`, `dead` and `lost` are (bands, samples), and a dead element has a dark level and gain of 0.

    Without a dark reference, dark is 0. Without a white one, counts are only dark-subtracted. A reference of the wrong
    shape or type raises `InputError`, and so does a white that leaves nearly every element dead. `References`
    describes the arguments.
    """

    def __init__(
        self,
        bands: Bands,
        samples: int,
        dark: ArrayLike | None = None,
        white: ArrayLike | None = None,
        saturation: float | None = None,
        white_scale: Floats | None = None,
        good_bands: Mask | None = None,
    ) -> None:
        self.bands = bands
        self.samples = samples
        self.saturation = saturation
        shape = (bands.count, samples)
        self.has_references = dark is not None or white is not None
        self.dark = np.broadcast_to(0.0, shape) if dark is None else _as_reference("dark", dark, shape)
        self.gain: Floats = np.broadcast_to(1.0, shape)
        self.likely_ceilings: tuple[float, ...] = ()
        """Without a stated saturation: the usual full-scale counts that the white reference leaves possible."""
        self.dead: Mask = ~np.isfinite(self.dark)
        self.good_bands = bands.usable(good_bands)
        """False for the bands that hold no measurement: those marked as bad, and those that are dead past repair."""
        unlit_columns = np.zeros(samples, dtype=bool)
        if white is not None:
            white = _as_reference("white", white, shape)
            self._use_white(white, white_scale)
            unlit_columns = _in_stretches(np.asarray(np.isnan(white).all(axis=0)))
        if self.has_references:
            self.good_bands &= ~_lost_bands(np.asarray(self.dead.all(axis=1)), bands)
        self.repairs = _plan_repairs(self.dead, self.good_bands, ~unlit_columns, bands)
        self.lost: Mask = self.dead.copy()
        """The dead elements that have no valid neighbour to be repaired from."""
        self.lost.flat[self.repairs.elements] = False
        if self.dead.any():
            self.dark = np.where(self.dead, 0, self.dark)
            self.gain = np.where(self.dead, 0, self.gain)

    def _use_white(self, white: Floats, scale: Floats | None) -> None:
        """Set the gains and the likely ceilings, and add the elements that the white shows to be dead."""
        with np.errstate(invalid="ignore", divide="ignore"):
            response = white - self.dark
            measured = white if scale is None else response / scale[:, None]
            peak = np.max(measured, where=np.isfinite(measured), initial=0)
            if self.saturation is None:
                self.likely_ceilings = tuple(ceiling for ceiling in _USUAL_CEILINGS if ceiling >= peak)

            clipped = np.isposinf(white)
            if scale is None:
                clipped |= self.clipped(white, np.uint16 if peak <= np.iinfo(np.uint16).max else np.float64)
            if clipped.all() and self.saturation is None:  # a made-up white at full scale, not a measured one
                clipped[...] = False
            self.dead |= ~np.isfinite(response) | (response <= 0) | clipped
            self.dead |= response < _WEAK_SHARE * _local_median(np.where(self.dead, np.nan, response))
            self.gain = 1 / response

        if self.dead.mean() > _MAX_DEAD_SHARE:
            fault = "saturated" if clipped.mean() > 0.5 else "no brighter than the dark one"
            raise InputError(
                f"The white reference is {fault} in {self.dead.mean():.0%} of the detector's elements. "
                "Check that dark and white are not swapped, or take them again."
            )

    def saturation_for(self, dtype: DTypeLike) -> float:
        """Return the count from which a line of this type is clipped: the stated saturation, or the type's limit."""
        largest = float(np.iinfo(np.dtype(dtype).name).max) if np.issubdtype(dtype, np.integer) else np.inf
        return largest if self.saturation is None else min(self.saturation, largest)

    def clipped(self, counts: Array, dtype: DTypeLike) -> Mask:
        """Mark the counts that reach the saturation for `dtype`, or that equal one of the likely ceilings."""
        clipped: Mask = (counts >= self.saturation_for(dtype)) & np.isfinite(counts)
        for ceiling in self.likely_ceilings:
            clipped |= counts == ceiling
        return clipped

    def reflectance(self, lines: Array, mask_saturated: bool = False) -> Floats:
        """Calibrate (..., bands, samples) counts into a new array, and repair the dead elements.

        Fill values and elements beyond repair are NaN, and so are saturated ones on request.
        """
        with np.errstate(invalid="ignore"):
            values: Floats = np.ascontiguousarray((lines - self.dark) * self.gain)
            values[is_fill(lines)] = np.nan
            if mask_saturated:
                values[self.clipped(lines, lines.dtype)] = np.nan
            flat = values.reshape(-1, self.dead.size)
            donor_values = flat[:, self.repairs.donors]
            flat[:, self.repairs.elements] = (donor_values * self.repairs.weights).sum(axis=-1)
        values[..., self.lost] = np.nan
        return values

    def unusable_samples(self, used_bands: Mask) -> Mask:
        """Mark the samples that cannot be classified from these bands, and log a warning if there are any."""
        lost = self.lost & used_bands[:, None]
        columns = np.asarray(lost.any(axis=0))
        if columns.any():
            log.warning(
                "%d of %d samples get label 0: their references are dead or saturated beyond repair in bands %.80s. "
                "Take the references again, or leave those bands out with bands(...).",
                columns.sum(),
                self.samples,
                format_ranges(np.flatnonzero(lost.any(axis=1)) + 1),
            )
        return columns


def _as_reference(name: str, values: ArrayLike, shape: tuple[int, int]) -> Floats:
    """Check a reference, and return it as one line of float64."""
    reference = checked_reference(name, values, shape)
    return np.asarray(reference.mean(axis=0, dtype=np.float64)) if reference.ndim == 3 else reference


def checked_reference(name: str, values: ArrayLike, shape: tuple[int, int]) -> Array:
    """Return a user's reference as float64 of `shape`, which is (bands, samples), or as several such lines of any type.

    A point spectrometer's may be a plain spectrum. Raises `InputError` for anything else.
    """
    reference = np.asarray(values)
    if reference.dtype.kind not in "uif":
        raise InputError(f"The {name} reference must hold numbers, but its type is {reference.dtype}.")
    if reference.ndim == 3 and len(reference) and reference.shape[1:] == shape:
        return reference
    is_point_spectrum = shape[1] == 1 and reference.shape == shape[:1]
    if reference.shape == shape or is_point_spectrum:
        return reference.astype(np.float64).reshape(shape)
    raise InputError(
        f"The {name} reference should be {shape[0]} bands x {shape[1]} samples, but its shape is {reference.shape}. "
        "Take it with the same camera settings as the lines."
    )


def _local_median(response: Floats) -> Floats:
    """Return the median around each element, ignoring NaN.

    It is taken along the slit, or along the spectrum where the slit is too short to tell.
    """
    if response.shape[1] <= _NEIGHBOURS < response.shape[0]:
        return _local_median(response.T).T
    padded = np.pad(response.astype(np.float32), ((0, 0), (_NEIGHBOURS, _NEIGHBOURS)), constant_values=np.nan)
    windows = np.sort(sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=1), axis=-1)  # NaN sorts last
    middle = (np.isfinite(windows).sum(axis=-1, keepdims=True) - 1) // 2
    return np.take_along_axis(windows, middle, axis=-1)[..., 0].astype(np.float64)


def _in_stretches(marks: Mask) -> Mask:
    """Keep the marks that have a marked neighbour."""
    padded = np.pad(marks, 1)
    return marks & (padded[:-2] | padded[2:])


def _lost_bands(is_dead: Mask, bands: Bands) -> Mask:
    """Of the bands that are dead all across the slit, mark those in a stretch that cannot be interpolated.

    That is one which is longer than the reach of a repair, or one of several bands at an end of its segment.
    """
    lost = np.zeros(bands.count, dtype=bool)
    for segment in bands.segments:
        edges = np.flatnonzero(np.diff(is_dead[segment], prepend=False, append=False)) + segment.start
        for start, stop in edges.reshape(-1, 2):
            is_inside = start > segment.start and stop < segment.stop
            lost[start:stop] = stop - start > (_REPAIR_REACH if is_inside else 1)
    return lost


def _plan_repairs(dead: Mask, good_bands: Mask, good_columns: Mask, bands: Bands) -> Repairs:
    """Choose two donors for each dead element of a good band and column that has a valid one within reach.

    The first choice is to interpolate between the nearest valid bands of the same pixel and segment, which cannot mix
    two objects. Failing that, the donors lie along the slit. With a donor on one side only, that one is copied.
    """
    band, sample = np.nonzero(dead & good_bands[:, None] & good_columns)

    def distance(band_step: int, sample_step: int) -> Indices:
        """Count the steps from each dead element to the nearest valid one in this direction, or give 0 for none."""
        found = np.zeros(len(band), dtype=np.intp)
        for steps in range(_REPAIR_REACH, 0, -1):  # the nearest comes last, and wins
            row = band + steps * band_step
            column = sample + steps * sample_step
            inside = (row >= 0) & (row < dead.shape[0]) & (column >= 0) & (column < dead.shape[1])
            row = np.where(inside, row, 0)
            column = np.where(inside, column, 0)
            in_same_segment = bands.segment_of_band[row] == bands.segment_of_band[band]
            found[inside & ~dead[row, column] & good_bands[row] & in_same_segment] = steps
        return found

    below = distance(-1, 0)
    above = distance(1, 0)
    left = distance(0, -1)
    right = distance(0, 1)

    spectral = ((below > 0) & (above > 0)) | (left + right == 0)
    before = np.where(spectral, below, left)
    after = np.where(spectral, above, right)
    stride = np.where(spectral, dead.shape[1], 1)

    elements = band * dead.shape[1] + sample
    first = elements + np.where(before > 0, -before, after) * stride
    second = elements + np.where(after > 0, after, -before) * stride
    first_share = after / np.maximum(before + after, 1)
    possible = before + after > 0
    donors = np.column_stack([first, second])
    weights = np.column_stack([first_share, 1 - first_share])
    return Repairs(elements[possible], donors[possible], weights[possible])
