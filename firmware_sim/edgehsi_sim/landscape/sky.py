"""A plain clear-day atmosphere: enough to give radiance its shape, and no model to correct real data with."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi_sim.landscape.covers import bell
from edgehsi_sim.landscape.ground import SUN_ELEVATION_DEG

# Centre and width in nm, and optical depth down and up again: oxygen, water vapour and carbon dioxide.
_GASES = (
    *((688, 5, 0.1), (762, 5, 0.6), (1268, 9, 0.2)),
    *((723, 8, 0.14), (820, 10, 0.18), (942, 20, 1.1), (1132, 22, 1.2), (1385, 34, 6.0), (1875, 46, 7.0)),
    *((2560, 75, 5.0), (1575, 8, 0.07), (1605, 8, 0.07), (2008, 11, 0.9), (2058, 11, 0.35)),
)


@dataclass(frozen=True, eq=False)
class Sky:
    """Radiance at the sensor in W/(m2 sr um): from level white ground by each kind of light, and from the air."""

    direct: Floats
    diffuse: Floats
    path: Floats

    @classmethod
    def at(cls, nm: Floats) -> "Sky":
        um = nm / 1000
        sun_height = np.sin(np.radians(SUN_ELEVATION_DEG))
        irradiance = 8090 / (um**5 * np.expm1(2.49 / um))  # a black body at 5778 K, from 1 au
        rayleigh = 0.0088 * um**-4.05
        aerosol = 0.15 * (um / 0.55) ** -1.3
        gases = np.exp(-sum(depth * bell(nm, centre, width) for centre, width, depth in _GASES))
        white = irradiance * sun_height / np.pi * gases
        lost = 0.5 * rayleigh + 0.2 * aerosol
        unscattered = np.exp(-(rayleigh + aerosol) / sun_height)
        down = np.exp(-lost / sun_height)
        up = np.exp(-lost)
        return cls(
            white * unscattered * up, white * (down - unscattered) * up, white * (0.38 * rayleigh + 0.06 * aerosol)
        )

    @property
    def total(self) -> Floats:
        return self.direct + self.diffuse
