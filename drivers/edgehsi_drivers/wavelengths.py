"""Wavelengths for instruments that cannot tell their own: from a file, or from a polynomial in the band number."""

from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from edgehsi.core.arrays import Floats
from edgehsi.formats.wavelengths import read_wavelengths
from edgehsi.plugins import Bands, InputError, Settings

_MIN_WAVELENGTH_NM = 50  # anything less is in micrometres, or a pixel number


def _split_at_commas(value: Any) -> Any:
    return value.split(",") if isinstance(value, str) else value


class WavelengthSettings(Settings):
    """The options that a driver inherits to take wavelengths from the user."""

    wavelengths: Path | None = None
    """A file with a wavelength for each band."""
    wavelength_polynomial: (
        Annotated[tuple[float, ...], BeforeValidator(_split_at_commas), Field(min_length=2)] | None
    ) = None
    """Nanometres as c0 + c1 i + c2 i^2 + ..., with the band number i counted from 0."""

    @model_validator(mode="after")
    def _one_or_the_other(self) -> Self:
        if self.wavelengths is not None and self.wavelength_polynomial is not None:
            raise ValueError("Give wavelengths or wavelength_polynomial, not both")
        return self

    def wavelengths_nm(self, count: int) -> Floats | None:
        """Return the user's wavelengths for a detector of `count` bands, or None if none were given.

        Raises InputError if they do not fit the detector, or cannot be nanometres.
        """
        if self.wavelength_polynomial is not None:
            return _checked(polynomial_wavelengths(self.wavelength_polynomial, count), "wavelength_polynomial")
        if self.wavelengths is None:
            return None
        return _checked(read_wavelengths(self.wavelengths, count), self.wavelengths)

    def bands_for(self, count: int) -> Bands:
        """Describe a detector of `count` bands, with the user's wavelengths if there are any."""
        return Bands.of(count, self.wavelengths_nm(count))


def polynomial_wavelengths(coefficients: tuple[float, ...], count: int) -> Floats:
    """Evaluate a polynomial, constant term first, at each band number. The caller checks that the result is finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(np.polyval(coefficients[::-1], np.arange(count, dtype=np.float64)), dtype=np.float64)


def _checked(centres: Floats, subject: object) -> Floats:
    """Return `centres` if they can be nanometres. Otherwise raise an InputError that names `subject`."""
    invalid = ~(np.isfinite(centres) & (centres >= _MIN_WAVELENGTH_NM))
    if invalid.any():
        band = int(invalid.argmax())
        raise InputError(
            f"{subject}: expected wavelengths of {_MIN_WAVELENGTH_NM} nm or more, "
            f"but band {band} has {centres[band]:g}. Give nanometres, one for every band."
        )
    return centres
