"""A plain clear-day atmosphere: enough to give radiance its shape, and no model to correct real data with."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi_sim.landscape.covers import bell
from edgehsi_sim.landscape.ground import SUN_ELEVATION_DEG

# The absorption bands of gases, as (centre in nm, width in nm, optical depth down and up again).
_OXYGEN = ((688, 5, 0.1), (762, 5, 0.6), (1268, 9, 0.2))
_WATER_VAPOUR = (
    (723, 8, 0.14), (820, 10, 0.18), (942, 20, 1.1), (1132, 22, 1.2), (1385, 34, 6.0), (1875, 46, 7.0), (2560, 75, 5.0),
)  # fmt: skip
_CARBON_DIOXIDE = ((1575, 8, 0.07), (1605, 8, 0.07), (2008, 11, 0.9), (2058, 11, 0.35))
_GAS_BANDS = _OXYGEN + _WATER_VAPOUR + _CARBON_DIOXIDE


@dataclass(frozen=True, eq=False)
class Sky:
    """The three parts of the radiance at the sensor over level white ground, each (bands,) in W/(m2 sr um)."""

    direct: Floats
    """Sunlight that the ground reflects."""
    diffuse: Floats
    """Skylight that the ground reflects."""
    path: Floats
    """Light that the air scatters into the sensor, whatever the ground is."""

    @classmethod
    def at(cls, nm: Floats) -> "Sky":
        """Model the sky at the wavelengths `nm`, for a sensor that looks straight down."""
        um = nm / 1000
        sin_elevation = np.sin(np.radians(SUN_ELEVATION_DEG))
        irradiance = 8090 / (um**5 * np.expm1(2.49 / um))  # a black body at 5778 K, from 1 au
        gas_depth = sum(depth * bell(nm, centre, width) for centre, width, depth in _GAS_BANDS)
        white = irradiance * sin_elevation / np.pi * np.exp(-gas_depth)  # white ground, if the air scattered nothing

        # Optical depths of scattering, straight up. Much of what is scattered goes on forwards, and is not lost.
        rayleigh = 0.0088 * um**-4.05
        aerosol = 0.15 * (um / 0.55) ** -1.3
        lost = 0.5 * rayleigh + 0.2 * aerosol

        # Transmittances.
        direct_down = np.exp(-(rayleigh + aerosol) / sin_elevation)
        total_down = np.exp(-lost / sin_elevation)
        total_up = np.exp(-lost)
        return cls(
            direct=white * direct_down * total_up,
            diffuse=white * (total_down - direct_down) * total_up,
            path=white * (0.38 * rayleigh + 0.06 * aerosol),
        )

    @property
    def total(self) -> Floats:
        """All that level white ground sends to the sensor: `direct` and `diffuse`, without `path`."""
        return self.direct + self.diffuse
