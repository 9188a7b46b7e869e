"""The spectral axis."""

from dataclasses import dataclass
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
    """How many bands there are, where they lie, and which of them are neighbours."""

    count: int
    wavelengths_nm: Floats | None = None
    breaks: tuple[int, ...] = ()
    """Bands that follow a masked stretch."""

    @classmethod
    def of(cls, count: int, wavelengths_nm: ArrayLike | None = None) -> "Bands":
        """Build from a user's values, checking them."""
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
        """Stretches of true neighbours, split at gaps and detector seams. No filter window leaves its run."""
        starts = {0, self.count, *self.breaks}
        if self.wavelengths_nm is not None and self.count > 1:
            steps = np.diff(self.wavelengths_nm)
            forward = steps if np.median(steps) >= 0 else -steps
            starts.update(int(band) + 1 for band in np.flatnonzero((forward <= 0) | _gaps(forward)))
        return tuple(slice(start, stop) for start, stop in pairwise(sorted(starts)))

    @cached_property
    def positions(self) -> Floats:
        """Wavelengths where they are known, and band numbers otherwise."""
        return np.arange(self.count, dtype=np.float64) if self.wavelengths_nm is None else self.wavelengths_nm

    @cached_property
    def spacing(self) -> Floats:
        """The local step from band to band within its run: negative on a descending axis, 1 for a lone band."""
        spacing = np.ones(self.count)
        for run in self.segments:
            if run.stop - run.start > 1:
                spacing[run] = np.gradient(self.positions[run])
        return spacing

    @cached_property
    def segment_of_band(self) -> Indices:
        return np.repeat(np.arange(len(self.segments)), [run.stop - run.start for run in self.segments])

    @property
    def runs(self) -> tuple[slice, ...]:
        """Another name for `segments`, which plug-ins may use."""
        return self.segments

    @property
    def run_of_band(self) -> Indices:
        """Another name for `segment_of_band`, which plug-ins may use."""
        return self.segment_of_band

    def usable(self, good_bands: Mask | None) -> Mask:
        """A new mask of the good ones. Where none is marked, all are."""
        return np.ones(self.count, dtype=bool) if good_bands is None else good_bands.copy()

    def select(self, keep: Mask) -> "Bands":
        kept = np.flatnonzero(keep)
        apart = (np.diff(kept) > 1) | (np.diff(self.segment_of_band[kept]) > 0)
        centres = None if self.wavelengths_nm is None else self.wavelengths_nm[kept]
        return Bands(len(kept), centres, tuple(int(band) + 1 for band in np.flatnonzero(apart)))

    def __str__(self) -> str:
        if self.wavelengths_nm is None or not self.count:
            return f"{self.count} bands without wavelengths"
        return f"{self.count} bands, {self.wavelengths_nm.min():.6g}-{self.wavelengths_nm.max():.6g} nm"


def _gaps(steps: Floats) -> Mask:
    """Steps far longer than the two on either side. A sensor whose spacing merely varies has none."""
    if len(steps) < 3:
        return np.zeros(len(steps), dtype=bool)
    padded = np.pad(np.abs(steps), 2, constant_values=np.nan)
    around = np.stack([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]])
    typical = np.fmax(np.nanmedian(around, axis=0), np.fmin(around[1], around[2]))
    return np.asarray(steps > _GAP_RATIO * typical)


def format_ranges(numbers: ArrayLike) -> str:
    """Ascending whole numbers as text: "1-7, 58-76, 80"."""
    values = np.asarray(numbers)
    groups = np.split(values, np.flatnonzero(np.diff(values) != 1) + 1) if values.size else []
    return ", ".join(f"{group[0]}-{group[-1]}" if len(group) > 1 else f"{group[0]}" for group in groups)
