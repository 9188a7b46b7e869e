"""The spectral axis: how many bands a spectrum has, and at which wavelengths."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.arrays import Floats, Indices, Mask
from edgehsi.core.errors import InputError

# A step this many times its neighbours is a stretch of bands that was cut out before we saw the file.
_GAP_RATIO = 2.5


@dataclass(frozen=True, eq=False)
class Bands:
    """How many bands there are, where they lie, and which of them are neighbours.

    Bands are numbered from 0. The constructor checks nothing, so use `Bands.of` for values from a user or a device.
    """

    count: int
    wavelengths_nm: Floats | None = None
    """The centre of each band, or None if they are unknown. They need not ascend."""
    breaks: tuple[int, ...] = ()
    """The bands that start a new segment whatever their wavelengths, such as those after a masked stretch."""

    @classmethod
    def of(cls, count: int, wavelengths_nm: ArrayLike | None = None) -> "Bands":
        """Build from values that need checking. Raises InputError unless there is one finite wavelength a band."""
        if wavelengths_nm is None:
            return cls(count)
        try:
            centres = np.array(wavelengths_nm, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"Wavelengths must be numbers: {error}.") from error
        if centres.shape != (count,):
            raise InputError(f"Expected {count} wavelengths, one a band, but found {centres.size}.")
        if not np.isfinite(centres).all():
            raise InputError("Wavelengths must be finite, but some are NaN or infinite.")
        return cls(count, centres)

    @cached_property
    def segments(self) -> tuple[slice, ...]:
        """The stretches of bands that are true neighbours, as slices that cover all the bands in order.

        A new segment starts at each of `breaks`, at a gap in the wavelengths, and at a seam between two detectors. No
        filter window reaches out of its segment.
        """
        starts = {0, self.count, *self.breaks}
        if self.wavelengths_nm is not None and self.count > 1:
            steps = np.diff(self.wavelengths_nm)
            forward = steps if np.median(steps) >= 0 else -steps
            is_seam = forward <= 0  # where two detectors overlap, the wavelengths turn back
            starts.update(int(band) + 1 for band in np.flatnonzero(is_seam | _gaps(forward)))
        return tuple(slice(start, stop) for start, stop in pairwise(sorted(starts)))

    @cached_property
    def positions(self) -> Floats:
        """The coordinate of each band: its wavelength in nm where that is known, and otherwise its number."""
        return np.arange(self.count, dtype=np.float64) if self.wavelengths_nm is None else self.wavelengths_nm

    @cached_property
    def spacing(self) -> Floats:
        """For each band, the local step in `positions` from one band to the next within its segment.

        It is negative on a descending axis, and 1 for a band that is a segment on its own.
        """
        spacing = np.ones(self.count)
        for segment in self.segments:
            if segment.stop - segment.start > 1:
                spacing[segment] = np.gradient(self.positions[segment])
        return spacing

    @cached_property
    def segment_of_band(self) -> Indices:
        """For each band, the index of its segment in `segments`."""
        lengths = [segment.stop - segment.start for segment in self.segments]
        return np.repeat(np.arange(len(lengths)), lengths)

    @property
    def runs(self) -> tuple[slice, ...]:
        """Another name for `segments`, which plug-ins may use."""
        return self.segments

    @property
    def run_of_band(self) -> Indices:
        """Another name for `segment_of_band`, which plug-ins may use."""
        return self.segment_of_band

    @property
    def hidden_breaks(self) -> tuple[int, ...]:
        """Those of `breaks` that the wavelengths alone would not show, and that a file must therefore state."""
        evident = {segment.start for segment in Bands(self.count, self.wavelengths_nm).segments}
        return tuple(band for band in self.breaks if band not in evident)

    def with_breaks(self, breaks: Iterable[int]) -> "Bands":
        """Return the same axis, in which these bands also start a segment."""
        return replace(self, breaks=tuple(sorted({*self.breaks, *breaks})))

    def usable(self, good_bands: Mask | None) -> Mask:
        """Return a copy of the mask `good_bands` for the caller to change. None stands for all bands being good."""
        return np.ones(self.count, dtype=bool) if good_bands is None else good_bands.copy()

    def select(self, keep: Mask) -> "Bands":
        """Return the axis of the bands where `keep` is True. A new segment starts wherever bands are left out."""
        kept = np.flatnonzero(keep)
        apart = (np.diff(kept) > 1) | (np.diff(self.segment_of_band[kept]) > 0)
        centres = None if self.wavelengths_nm is None else self.wavelengths_nm[kept]
        breaks = tuple(int(band) + 1 for band in np.flatnonzero(apart))
        return Bands(len(kept), centres, breaks)

    def __str__(self) -> str:
        if self.wavelengths_nm is None or not self.count:
            return f"{self.count} bands without wavelengths"
        return f"{self.count} bands, {self.wavelengths_nm.min():.6g}-{self.wavelengths_nm.max():.6g} nm"


def _gaps(steps: Floats) -> Mask:
    """Mark the steps that are far longer than the two on either side. A spacing that merely varies has none."""
    if len(steps) < 3:
        return np.zeros(len(steps), dtype=bool)
    padded = np.pad(np.abs(steps), 2, constant_values=np.nan)
    around = np.stack([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]])  # two steps before each, and two after
    typical = np.fmax(np.nanmedian(around, axis=0), np.fmin(around[1], around[2]))
    return np.asarray(steps > _GAP_RATIO * typical)


def format_ranges(numbers: ArrayLike) -> str:
    """Write ascending whole numbers as ranges, such as "1-7, 58-76, 80"."""
    values = np.asarray(numbers)
    groups = np.split(values, np.flatnonzero(np.diff(values) != 1) + 1) if values.size else []
    return ", ".join(f"{group[0]}-{group[-1]}" if len(group) > 1 else f"{group[0]}" for group in groups)
