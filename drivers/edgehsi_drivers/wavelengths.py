"""Wavelengths for instruments that cannot tell their own: from a file, or from a polynomial in the band number."""

from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from edgehsi.core.arrays import Floats
from edgehsi.formats.wavelengths import read_wavelengths
from edgehsi.plugins import Bands, InputError, Settings

_SHORTEST_NM = 50  # anything less is in micrometres, or a pixel number


def _split_text(value: Any) -> Any:
    return value.split(",") if isinstance(value, str) else value


class WavelengthSettings(Settings):
    """The options that a driver inherits to take wavelengths from the user."""

    wavelengths: Path | None = None
    wavelength_polynomial: Annotated[tuple[float, ...], BeforeValidator(_split_text), Field(min_length=2)] | None = None
    """Nanometres as c0 + c1 i + c2 i^2 + ..., with the band number i counted from 0."""

    @model_validator(mode="after")
    def _one_or_the_other(self) -> Self:
        if self.wavelengths is not None and self.wavelength_polynomial is not None:
            raise ValueError("Give wavelengths or wavelength_polynomial, not both")
        return self

    def wavelengths_nm(self, count: int) -> Floats | None:
        """The user's wavelengths for a detector of `count` bands, if any were given."""
        if self.wavelength_polynomial is not None:
            return _checked(polynomial_wavelengths(self.wavelength_polynomial, count), "wavelength_polynomial")
        if self.wavelengths is None:
            return None
        return _checked(read_wavelengths(self.wavelengths, count), self.wavelengths)

    def bands_for(self, count: int) -> Bands:
        return Bands.of(count, self.wavelengths_nm(count))


def polynomial_wavelengths(coefficients: tuple[float, ...], count: int) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(np.polyval(coefficients[::-1], np.arange(count, dtype=np.float64)), dtype=np.float64)


def _checked(centres: Floats, subject: object) -> Floats:
    wrong = ~(np.isfinite(centres) & (centres >= _SHORTEST_NM))
    if wrong.any():
        band = int(wrong.argmax())
        raise InputError(
            f"{subject}: expected wavelengths of {_SHORTEST_NM} nm or more, but band {band} has {centres[band]:g}. "
            "Give nanometres, one for every band."
        )
    return centres
