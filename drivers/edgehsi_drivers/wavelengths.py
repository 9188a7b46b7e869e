"""Wavelengths for instruments that cannot tell their own: from a text file, or from a polynomial in the band number."""

import re
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_HEADER_BYTES, check_limit
from edgehsi.core.settings import Settings

_SHORTEST_NM = 50  # anything less is in micrometres, or a pixel number
_LAYOUTS = "Give nanometres: one a line, all on one line, or a pixel number and a wavelength on each line."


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
        centres = read_wavelengths(self.wavelengths)
        if len(centres) != count:
            raise InputError(
                f"{self.wavelengths}: expected {count} wavelengths, one for each band that the instrument sends, "
                f"but found {len(centres)}. Use the file for this unit and its present binning."
            )
        return centres

    def bands_for(self, count: int) -> Bands:
        return Bands.of(count, self.wavelengths_nm(count))


def polynomial_wavelengths(coefficients: tuple[float, ...], count: int) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(np.polyval(coefficients[::-1], np.arange(count, dtype=np.float64)), dtype=np.float64)


def read_wavelengths(path: Path) -> Floats:
    """Read one wavelength a band. A title line, `#` comments, a pixel column and later columns are passed over."""
    lines = _read_lines(path)
    rows = _parse_rows(path, lines)
    if not any(rows) or len({len(row) for row in rows}) > 1:
        found = "lines of unequal length" if any(rows) else "no numbers"
        raise InputError(f"{path}: expected a list of wavelengths, but found {found}. {_LAYOUTS}")
    table = np.array(rows)
    if len(table) == 1:
        return _checked(table[0], path)
    # Wavelengths can rise by exactly 1 too, but the band widths beside them are far smaller than any wavelength.
    numbered = table.shape[1] > 1 and (np.diff(table[:, 0]) == 1).all() and table[:, 1].max() >= 3 * _SHORTEST_NM
    if not numbered and all(re.fullmatch(r"\d+,\d+", line) for line in lines[-len(rows) :]):
        raise InputError(f"{path}: {lines[-1]!r:.60} looks like a decimal comma. Write decimal points.")
    return _checked(table[:, int(numbered)], path)


def _read_lines(path: Path) -> list[str]:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: expected a text file of wavelengths, but this is a folder or device.")
        check_limit(path, "bytes", path.stat().st_size, MAX_HEADER_BYTES)
        text = path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(f"{path}: cannot read the wavelengths ({error.strerror}). Check the path.") from error
    return [content for line in text.splitlines() if (content := line.partition("#")[0].strip())]


def _parse_rows(path: Path, lines: list[str]) -> list[list[float]]:
    rows = []
    for position, line in enumerate(lines):
        try:
            rows.append([float(word) for word in re.findall(r"[^\s,;]+", line)])
        except ValueError as error:
            if position:
                raise InputError(f"{path}: expected numbers, but found {line!r:.60}. {_LAYOUTS}") from error
    return rows


def _checked(centres: Floats, subject: object) -> Floats:
    wrong = ~(np.isfinite(centres) & (centres >= _SHORTEST_NM))
    if wrong.any():
        band = int(wrong.argmax())
        raise InputError(
            f"{subject}: expected wavelengths of {_SHORTEST_NM} nm or more, but band {band} has {centres[band]:g}. "
            "Give nanometres, one for every band."
        )
    return centres
