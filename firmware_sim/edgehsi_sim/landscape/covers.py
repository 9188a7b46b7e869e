"""Nine land covers, each a varying mixture of modelled materials. No spectrum here was measured."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.classes import ClassInfo, Colour


class Cover(IntEnum):
    """A kind of land cover. Its value is its label in the class maps."""

    IRRIGATED_FARMLAND = 1
    FOREST = 2
    SHRUBLAND = 3
    DRY_FARMLAND = 4
    GRASSLAND = 5
    CONCRETE = 6
    SAND = 7
    ASPHALT = 8
    RIVER_WATER = 9


@dataclass(frozen=True)
class Blend:
    """A mixture of two of the `materials`, by name. Their proportion changes from place to place."""

    main: str
    """The material of which there is usually more."""
    other: str


@dataclass(frozen=True)
class Makeup:
    """What a cover consists of: a top layer, such as leaves or paving, that hides a share of the ground below."""

    top: Blend
    ground: Blend
    top_share: tuple[float, float]
    """The least and the most of the ground that the top hides."""
    colour: Colour
    """The cover's colour in class maps."""


_SOIL = Blend("loess", "dark soil")
_DAMP_SOIL = Blend("dark soil", "wet soil")
MAKEUPS = {
    Cover.IRRIGATED_FARMLAND: Makeup(Blend("lush crop", "pale crop"), _DAMP_SOIL, (0.65, 0.98), (120, 220, 60)),
    Cover.FOREST: Makeup(Blend("broadleaf", "conifer"), Blend("litter", "dark soil"), (0.7, 0.98), (10, 100, 40)),
    Cover.SHRUBLAND: Makeup(Blend("shrub", "broadleaf"), Blend("loess", "litter"), (0.4, 0.7), (90, 140, 70)),
    Cover.DRY_FARMLAND: Makeup(Blend("pale crop", "lush crop"), _SOIL, (0.2, 0.55), (220, 190, 90)),
    Cover.GRASSLAND: Makeup(Blend("grass", "shrub"), Blend("litter", "loess"), (0.15, 0.45), (180, 200, 130)),
    Cover.CONCRETE: Makeup(Blend("new concrete", "old concrete"), _SOIL, (0.75, 1.0), (210, 90, 90)),
    Cover.SAND: Makeup(Blend("yellow sand", "red sand"), Blend("loess", "grass"), (0.85, 1.0), (250, 235, 180)),
    Cover.ASPHALT: Makeup(Blend("new asphalt", "old asphalt"), _SOIL, (0.88, 1.0), (70, 70, 80)),
    Cover.RIVER_WATER: Makeup(Blend("silty water", "clear water"), _DAMP_SOIL, (0.96, 1.0), (50, 120, 220)),
}
CLASSES = tuple(ClassInfo(int(cover), cover.name.lower().replace("_", " "), MAKEUPS[cover].colour) for cover in Cover)


def bell(nm: Floats, centre_nm: float, width_nm: float) -> Floats:
    """Evaluate a Gaussian at the wavelengths `nm`. Its peak is 1, and `width_nm` is its standard deviation."""
    return np.exp(-0.5 * ((nm - centre_nm) / width_nm) ** 2)


def _rise(nm: Floats, centre_nm: float, width_nm: float) -> Floats:
    """Evaluate a smooth (logistic) step from 0 to 1, which is halfway at `centre_nm`."""
    return 0.5 + 0.5 * np.tanh((nm - centre_nm) / (2 * width_nm))


def _liquid_water(nm: Floats) -> Floats:
    """Model the absorbance of about a leaf's worth of water, with the overtones at 970, 1200, 1450 and 1940 nm."""
    bands = 0.03 * bell(nm, 975, 30) + 0.08 * bell(nm, 1195, 45) + 0.8 * bell(nm, 1450, 55) + 1.6 * bell(nm, 1935, 65)
    return bands + 0.38 * _rise(nm, 1370, 45) + 0.5 * _rise(nm, 1880, 40) + 0.9 * bell(nm, 2520, 130)


def _dry_matter(nm: Floats) -> Floats:
    """Model the absorbance of cellulose and lignin."""
    return 0.08 * bell(nm, 1730, 40) + 0.22 * bell(nm, 2100, 55) + 0.2 * bell(nm, 2310, 45)


def _canopy(nm: Floats, chlorophyll: float, water: float, plateau: float) -> Floats:
    """Model the reflectance of green leaves, which reaches `plateau` in the near infrared.

    `chlorophyll` and `water` are relative amounts, about 1 in a usual leaf. More chlorophyll widens the red well, which
    moves the red edge to longer wavelengths.
    """
    pigments = 4.2 * (1 - _rise(nm, 505, 13)) + 1.9 * bell(nm, 600, 62) + 3.2 * bell(nm, 672, 27)
    absorbance = chlorophyll * pigments + water * _liquid_water(nm) + 0.5 * _dry_matter(nm)
    return 0.02 + (plateau - 0.02) * np.exp(-absorbance)


def _mineral(nm: Floats, blue: float, top: float, iron: float, clay: float, carbonate: float, wet: float) -> Floats:
    """Model the reflectance of soil, sand or paving, as a continuum that rises from `blue` towards `top`.

    The other arguments are the strengths of what absorbs: ferric iron's edge and bands, clay's hydroxyl at 2205 nm,
    carbonate at 2340 nm, and water.
    """
    continuum = blue + (top - blue) * (1 - np.exp(-np.maximum(nm - 350, 0) / 480))
    ferric = 0.55 * (1 - _rise(nm, 555, 28)) + 0.04 * bell(nm, 665, 35) + 0.09 * bell(nm, 900, 100)
    lattice = clay * (bell(nm, 2205, 24) + 0.6 * bell(nm, 1412, 18)) + carbonate * bell(nm, 2340, 28)
    return np.asarray(continuum * np.exp(-iron * ferric - lattice - wet * _liquid_water(nm)))


def _river(nm: Floats, silt: float) -> Floats:
    """Model the reflectance of water, with `silt` from 0 to 1.

    Silt scatters green and red. Past 700 nm water absorbs, but for a window near 810 nm.
    """
    scattered = _rise(nm, 490, 45) * (1 - _rise(nm, 600 + 115 * silt, 32)) + 0.3 * silt * bell(nm, 810, 40)
    return 0.004 + 0.02 * (1 - _rise(nm, 700, 120)) + (0.03 + 0.11 * silt) * scattered


def materials(nm: Floats) -> dict[str, Floats]:
    """Return the reflectance of each material, from 0 to 1, at the wavelengths `nm`."""
    return {
        "lush crop": _canopy(nm, chlorophyll=1.15, water=1.35, plateau=0.54),
        "pale crop": _canopy(nm, chlorophyll=0.75, water=1.0, plateau=0.46),
        "broadleaf": _canopy(nm, chlorophyll=1.1, water=1.2, plateau=0.40),
        "conifer": _canopy(nm, chlorophyll=1.0, water=1.5, plateau=0.26),
        "shrub": _canopy(nm, chlorophyll=0.7, water=0.8, plateau=0.32),
        "grass": _canopy(nm, chlorophyll=0.65, water=0.85, plateau=0.41),
        "litter": (0.05 + 0.33 * _rise(nm, 690, 130)) * np.exp(-1.3 * _dry_matter(nm) - 0.2 * _liquid_water(nm)),
        "loess": _mineral(nm, blue=0.12, top=0.39, iron=0.8, clay=0.08, carbonate=0.04, wet=0.07),
        "dark soil": _mineral(nm, blue=0.05, top=0.27, iron=0.5, clay=0.05, carbonate=0.01, wet=0.12),
        "wet soil": _mineral(nm, blue=0.03, top=0.17, iron=0.6, clay=0.03, carbonate=0.01, wet=0.45),
        "yellow sand": _mineral(nm, blue=0.19, top=0.52, iron=0.9, clay=0.05, carbonate=0.01, wet=0.03),
        "red sand": _mineral(nm, blue=0.14, top=0.47, iron=1.3, clay=0.07, carbonate=0.0, wet=0.03),
        "new concrete": _mineral(nm, blue=0.32, top=0.42, iron=0.25, clay=0.02, carbonate=0.07, wet=0.1),
        "old concrete": _mineral(nm, blue=0.17, top=0.31, iron=0.45, clay=0.03, carbonate=0.06, wet=0.07),
        "new asphalt": (0.045 + 1.6e-5 * (nm - 350)) * np.exp(-0.08 * bell(nm, 1725, 22) - 0.14 * bell(nm, 2320, 35)),
        "old asphalt": _mineral(nm, blue=0.09, top=0.18, iron=0.25, clay=0.03, carbonate=0.04, wet=0.02),
        "silty water": _river(nm, silt=1.0),
        "clear water": _river(nm, silt=0.25),
    }
