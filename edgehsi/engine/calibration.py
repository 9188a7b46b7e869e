"""Reflectance from raw counts, for each detector element: (raw - dark) / (white - dark), unclipped."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, DTypeLike

from edgehsi.core.arrays import Array, Floats, Indices, Mask
from edgehsi.core.bands import Bands, format_ranges
from edgehsi.core.errors import InputError

log = logging.getLogger(__name__)

_USUAL_CEILINGS = (1023.0, 4095.0, 16383.0)
_WEAK_SHARE = 0.1  # an element that responds less than this share of its neighbours is dead
_NEIGHBOURS = 4
_REPAIR_REACH = 3


@dataclass(frozen=True, eq=False)
class Repairs:
    """Each dead element as a weighted sum of two donors. Elements are flat indices into a line."""

    elements: Indices
    donors: Indices
    weights: Floats


class Calibration:
    """The plain float64 definition. `engine.reading_stage` lays the same numbers out for the kernel.

    Without a dark reference, dark is 0. Without a white one, counts are only dark-subtracted.
    """

    def __init__(
        self,
        bands: Bands,
        samples: int,
        dark: ArrayLike | None = None,
        white: ArrayLike | None = None,
        saturation: float | None = None,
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
        if white is not None:
            self._use_white(_as_reference("white", white, shape))
        self.repairs = _plan_repairs(self.dead, bands)
        self.lost: Mask = self.dead.copy()
        """Dead, with no sound neighbour."""
        self.lost.flat[self.repairs.elements] = False
        if self.dead.any():
            self.dark = np.where(self.dead, 0, self.dark)
            self.gain = np.where(self.dead, 0, self.gain)

    def _use_white(self, white: Floats) -> None:
        peak = np.max(white, where=np.isfinite(white), initial=0)
        if self.saturation is None:
            self.likely_ceilings = tuple(ceiling for ceiling in _USUAL_CEILINGS if ceiling >= peak)
        with np.errstate(invalid="ignore", divide="ignore"):
            response = white - self.dark
            clipped = self.clipped(white, np.uint16 if peak <= np.iinfo(np.uint16).max else np.float64)
            if clipped.all() and self.saturation is None:  # a made-up white at full scale, not a measured one
                clipped[...] = False
            self.dead |= ~np.isfinite(response) | (response <= 0) | clipped
            self.dead |= response < _WEAK_SHARE * _local_median(np.where(self.dead, np.nan, response))
            self.gain = 1 / response
        if self.dead.mean() > 0.9:
            fault = "saturated" if clipped.mean() > 0.5 else "no brighter than the dark one"
            raise InputError(
                f"The white reference is {fault} in {self.dead.mean():.0%} of the detector's elements. "
                "Check that dark and white are not swapped, or take them again."
            )

    def saturation_for(self, dtype: DTypeLike) -> float:
        """Counts from here up are clipped."""
        largest = float(np.iinfo(np.dtype(dtype).name).max) if np.issubdtype(dtype, np.integer) else np.inf
        return largest if self.saturation is None else min(self.saturation, largest)

    def clipped(self, counts: Array, dtype: DTypeLike) -> Mask:
        clipped: Mask = (counts >= self.saturation_for(dtype)) & np.isfinite(counts)
        for ceiling in self.likely_ceilings:
            clipped |= counts == ceiling
        return clipped

    def reflectance(self, lines: Array, mask_saturated: bool = False) -> Floats:
        """Calibrate (..., bands, samples). Elements past repair are NaN, and so are saturated ones on request."""
        with np.errstate(invalid="ignore"):
            values: Floats = np.ascontiguousarray((lines - self.dark) * self.gain)
            if mask_saturated:
                values[self.clipped(lines, lines.dtype)] = np.nan
            flat = values.reshape(-1, self.dead.size)
            flat[:, self.repairs.elements] = (flat[:, self.repairs.donors] * self.repairs.weights).sum(axis=-1)
        values[..., self.lost] = np.nan
        return values

    def lost_columns(self, used_bands: Mask) -> Mask:
        """The samples that cannot be classified from these bands. Tells the user, if there are any."""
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
    """Several lines are averaged, and a point spectrometer's reference may be a plain spectrum."""
    reference = np.asarray(values)
    if reference.dtype.kind not in "uif":
        raise InputError(f"The {name} reference must hold numbers, but its type is {reference.dtype}.")
    if reference.ndim == 3 and len(reference) and reference.shape[1:] == shape:
        return np.asarray(reference.mean(axis=0, dtype=np.float64))
    if reference.shape == shape or (reference.shape, 1) == (shape[:1], shape[1]):
        return reference.astype(np.float64).reshape(shape)
    raise InputError(
        f"The {name} reference should be {shape[0]} bands x {shape[1]} samples, but its shape is {reference.shape}. "
        "Take it with the same camera settings as the lines."
    )


def _local_median(response: Floats) -> Floats:
    """Along the slit, or along the spectrum where the slit is too short to tell."""
    if response.shape[1] <= _NEIGHBOURS < response.shape[0]:
        return _local_median(response.T).T
    padded = np.pad(response.astype(np.float32), ((0, 0), (_NEIGHBOURS, _NEIGHBOURS)), constant_values=np.nan)
    windows = np.sort(sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=1), axis=-1)  # NaN sorts last
    middle = (np.isfinite(windows).sum(axis=-1, keepdims=True) - 1) // 2
    return np.take_along_axis(windows, middle, axis=-1)[..., 0].astype(np.float64)


def _plan_repairs(dead: Mask, bands: Bands) -> Repairs:
    """Between the nearest sound bands of the same pixel, which cannot mix two objects; failing that, along the slit."""
    band, sample = np.nonzero(dead)

    def distance(band_step: int, sample_step: int) -> Indices:
        """To the nearest sound element in this direction, or 0."""
        found = np.zeros(len(band), dtype=np.intp)
        for steps in range(_REPAIR_REACH, 0, -1):
            row = band + steps * band_step
            column = sample + steps * sample_step
            inside = (row >= 0) & (row < dead.shape[0]) & (column >= 0) & (column < dead.shape[1])
            row = row * inside
            column = column * inside
            found[inside & ~dead[row, column] & (bands.segment_of_band[row] == bands.segment_of_band[band])] = steps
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
    share = after / np.maximum(before + after, 1)
    possible = before + after > 0
    donors = np.column_stack([first, second])
    weights = np.column_stack([share, 1 - share])
    return Repairs(elements[possible], donors[possible], weights[possible])
