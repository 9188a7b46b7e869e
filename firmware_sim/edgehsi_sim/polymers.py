"""Near-infrared spectra of polymer flakes: modelled, or drawn from measurements."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError, suggest

RANGE_NM = (900.0, 1700.0)
"""The first and last wavelength of the simulated near-infrared camera."""

# (centre in nm, standard deviation in nm, absorbance). The centres are those of the C-H overtones and combination
# bands: third overtones near 930, second near 1200 (aromatic near 1135), combinations near 1400, and the edge of the
# first overtones, which aromatic rings pull below 1700. Widths and depths are only plausible.
_ABSORPTIONS = {
    "PET": ((1128, 13, 0.13), (1175, 20, 0.06), (1365, 16, 0.04), (1412, 22, 0.10), (1660, 16, 0.52), (1715, 22, 0.25)),
    "PE": (
        (932, 12, 0.05), (1040, 20, 0.02), (1170, 18, 0.10), (1213, 15, 0.36), (1392, 12, 0.17), (1420, 17, 0.20),
        (1540, 18, 0.06), (1730, 24, 0.85),
    ),
    "PP": (
        (918, 14, 0.04), (1020, 20, 0.02), (1152, 13, 0.12), (1193, 14, 0.30), (1218, 14, 0.13), (1365, 14, 0.10),
        (1396, 20, 0.22), (1635, 15, 0.06), (1706, 19, 0.75),
    ),
    "PS": ((1143, 13, 0.24), (1205, 17, 0.10), (1355, 18, 0.05), (1412, 24, 0.11), (1645, 14, 0.15), (1681, 15, 0.68)),
    "PVC": ((925, 14, 0.02), (1160, 18, 0.06), (1196, 18, 0.20), (1385, 16, 0.06), (1423, 19, 0.13), (1716, 20, 0.62)),
}  # fmt: skip
_WATER = ((1450, 42, 1.0),)

POLYMERS = tuple(_ABSORPTIONS)
"""The names of the modelled polymers."""


class Material(Protocol):
    """What flakes are made of. No two flakes of one material look quite the same."""

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw the (bands,) reflectance spectrum of one more flake at random."""


class ModelledPolymer:
    """One of `POLYMERS`, modelled as Beer-Lambert absorption on a sloping baseline.

    Its flakes differ in thickness, brightness, tint and dampness.
    """

    def __init__(self, name: str, wavelengths_nm: Floats) -> None:
        if name not in _ABSORPTIONS:
            known = suggest(name, POLYMERS)
            raise InputError(f"There is no model of the material {name!r}; give its measured spectra instead. {known}")
        self._absorptions = _peaks(_ABSORPTIONS[name], wavelengths_nm)
        self._water = water_absorbance(wavelengths_nm)
        self._position = (wavelengths_nm - np.mean(RANGE_NM)) / np.ptp(RANGE_NM)  # -0.5 to 0.5 over the range

    def draw(self, rng: np.random.Generator) -> Floats:
        thickness = rng.uniform(0.55, 1.45)
        depths = thickness * rng.normal(1, 0.06, (len(self._absorptions), 1))
        dampness = rng.uniform(0, 0.03)
        absorbance = (depths * self._absorptions).sum(axis=0) + dampness * self._water

        slope = rng.normal(-0.10, 0.05)
        curvature = rng.normal(0, 0.05)
        baseline = 1 + slope * self._position + curvature * self._position**2

        brightness = rng.uniform(0.42, 0.80)
        return np.asarray(brightness * baseline * 10**-absorbance)


class MeasuredMaterial:
    """A material known by (n, bands) measured reflectances. Each flake is one of them, a little brighter or darker."""

    def __init__(self, name: str, spectra: ArrayLike, bands: Bands) -> None:
        self._spectra = np.atleast_2d(np.asarray(spectra, dtype=np.float64))
        if self._spectra.shape[1:] != (bands.count,) or not len(self._spectra):
            raise InputError(f"{name}: expected spectra of shape (n, {bands.count}), but found {self._spectra.shape}.")
        if not np.isfinite(self._spectra).all():
            raise InputError(f"{name}: expected finite reflectances, but found NaN or infinity. Drop those spectra.")

    def draw(self, rng: np.random.Generator) -> Floats:
        spectrum = self._spectra[rng.integers(len(self._spectra))]
        brightness = rng.uniform(0.85, 1.1)
        return np.asarray(spectrum * brightness)


def make_materials(materials: Sequence[str] | Mapping[str, ArrayLike], bands: Bands) -> dict[str, Material]:
    """Make materials from the names of modelled polymers, or from a mapping of names to measured spectra.

    Raises InputError if there are none, if a name has no model, or if they do not fit `bands`.
    """
    if not materials:
        raise InputError(f"Expected at least one material, such as {', '.join(POLYMERS)}, but found none.")
    if isinstance(materials, Mapping):
        return {name: MeasuredMaterial(name, spectra, bands) for name, spectra in materials.items()}
    if bands.wavelengths_nm is None:
        raise InputError(f"Modelled polymers need wavelengths, but found {bands}.")
    return {name: ModelledPolymer(name, bands.wavelengths_nm) for name in materials}


def water_absorbance(wavelengths_nm: Floats) -> Floats:
    """Model the absorbance of a film of water, with a peak of 1."""
    return np.asarray(_peaks(_WATER, wavelengths_nm)[0])


def _peaks(table: Sequence[tuple[float, float, float]], wavelengths_nm: Floats) -> Floats:
    """Evaluate a Gaussian for each (centre, width, depth) of the table, as (peaks, bands)."""
    centres, widths, depths = np.array(table).T[:, :, None]
    return np.asarray(depths * np.exp(-0.5 * ((wavelengths_nm - centres) / widths) ** 2))
