"""The `smile` step, which corrects wavelengths that vary across the slit."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Primitive
from edgehsi.core.arrays import Floats
from edgehsi.steps.base import ByColumn
from edgehsi.steps.primitives import Shift

_MAX_POLYNOMIAL_POINTS = 5


@dataclass
class Smile(ByColumn):
    """Undo spectral smile. `shifts` are each column's true wavelength less the stated one, in nm, from the first
    sample to the last. Up to 5 values are joined by a polynomial, and more by straight lines."""

    name = "smile"
    shifts: tuple[float, ...] = (0.0,)

    def __post_init__(self) -> None:
        self.require(self.shifts, "give the shifts, as in smile([1.2, 0, 1.2])")

    def _shift_at(self, across: Floats) -> Floats:
        """Return the shift in nm at positions across the slit, from 0 to 1."""
        given = np.linspace(0, 1, len(self.shifts))
        if len(self.shifts) > _MAX_POLYNOMIAL_POINTS:
            return np.asarray(np.interp(across, given, self.shifts))
        polynomial = np.polyfit(given, self.shifts, len(self.shifts) - 1)
        return np.asarray(np.polyval(polynomial, across))

    def apply(self, spectra: Floats) -> Floats:
        return spectra

    def apply_across(self, spectra: Floats, across: Floats) -> Floats:
        shifts = np.where(np.isnan(across), 0, self._shift_at(across))[:, None]
        result = np.empty_like(spectra)
        for segment in self.bands.segments:
            # The fractional band at which each output band is read.
            source = np.arange(segment.start, segment.stop) - shifts / self.bands.spacing[segment]
            source = np.clip(source, segment.start, segment.stop - 1)
            below = np.take_along_axis(spectra, np.floor(source).astype(np.intp), axis=1)
            above = np.take_along_axis(spectra, np.ceil(source).astype(np.intp), axis=1)
            result[:, segment] = below + (above - below) * (source % 1)
        return result

    def lower(self) -> list[Primitive]:
        return [Shift(self._shift_at, -1 / self.bands.spacing, self.bands.segments)]
