"""What lies where, on the 10 m grid: hills, a river with its fields and towns, dunes and roads.

The rows of the grid run from north to south, and its columns from west to east.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from edgehsi.core.arrays import Array, Floats32
from edgehsi_sim.landscape.covers import Cover

CELL_M = 10.0
SUN_ELEVATION_DEG = 50.0
SUN_AZIMUTH_DEG = 140.0

# Lengths, in cells.
_PARCEL_ROWS = 36
_PARCEL_COLUMNS = 27
_STREET_SPACING = 42

_PARCEL_SLANT = 0.21
_SMOOTHED_DEVIATION = 0.55  # about what smoothing leaves of a standard deviation of 1
_MANAGED_COVERS = (Cover.IRRIGATED_FARMLAND, Cover.DRY_FARMLAND, Cover.CONCRETE, Cover.ASPHALT)


@dataclass(frozen=True, eq=False)
class Ground:
    """What covers each cell, and how it is lit. Each image is (rows, columns)."""

    cover: NDArray[np.uint8]
    """The `Cover` of each cell."""
    traits: Floats32
    """Three images from 0 to 1 that vary a cover's `Makeup`: its top's blend, its ground's blend, its top's share."""
    sunlight: Floats32
    """Direct light, as a share of what level ground gets."""
    skylight: Floats32
    """Diffuse light, as a share of what level ground gets."""


def lay_out(rows: int, columns: int, rng: np.random.Generator) -> Ground:
    """Generate a river valley between hills, on a grid of this size.

    Covers are painted one over another. Each `noise` draws from `rng`, so their order decides what a seed gives.
    """

    def noise(size_cells: int) -> Floats32:
        return _smooth_noise(rows, columns, size_cells, rng)

    row = np.arange(rows, dtype=np.float32)[:, None]
    column = np.arange(columns, dtype=np.float32)
    bend_phase, wiggle_phase, town_phase = rng.uniform(0, 2 * np.pi, 3).astype(np.float32)

    # The lie of the land. `upland` goes from 0 on the valley's floor to 1 in the hills.
    river_column = columns * (0.5 + 0.13 * np.sin(row / 130 + bend_phase) + 0.04 * np.sin(row / 37 + wiggle_phase))
    from_river = np.abs(column - river_column)
    upland = np.clip((from_river / columns - 0.13 + 0.02 * noise(60)) / 0.06, 0, 1)
    relief = noise(70)
    parcel_numbers = _parcel_numbers(row, column, rng)
    parcel_traits = parcel_numbers[:3]
    parcel_use = parcel_numbers[3]

    # The hills: wild growth by moisture, a few dry fields, and dunes east of the river.
    cover = np.full((rows, columns), Cover.GRASSLAND, np.uint8)
    moisture = noise(48) + 0.25 * noise(9) - 0.3 * relief
    cover[moisture > -0.15] = Cover.SHRUBLAND
    cover[moisture > 0.6] = Cover.FOREST
    cover[parcel_use < 0.18] = Cover.DRY_FARMLAND
    is_sandy = noise(80) + 0.15 * noise(12) > 0.55
    cover[is_sandy & (column > river_column)] = Cover.SAND

    # The valley: fields, and towns with streets and a few paved parcels.
    in_valley = upland < 0.3
    cover[in_valley] = Cover.IRRIGATED_FARMLAND
    cover[in_valley & (parcel_use < 0.15)] = Cover.DRY_FARMLAND
    in_town = in_valley & (np.sin(row / 45 + town_phase) + 0.4 * noise(40) > 0.45)
    on_street = (row % _STREET_SPACING < 3) | (column % _STREET_SPACING < 2)
    cover[in_town] = Cover.CONCRETE
    cover[in_town & (on_street | (parcel_use > 0.9))] = Cover.ASPHALT

    # The river, and the road that follows it to the east.
    cover[from_river < 0.022 * columns + 2] = Cover.RIVER_WATER
    from_road = np.abs(column - river_column - 0.11 * columns)
    cover[from_road < 2.2] = Cover.ASPHALT

    # Managed land changes from parcel to parcel, and wild land gradually. Both have a fine grain.
    is_managed = np.isin(cover, _MANAGED_COVERS)
    traits = []
    for managed_trait in parcel_traits:
        wild_trait = 0.5 + 0.25 * noise(30)
        grain = 0.1 * noise(3)
        traits.append(np.where(is_managed, managed_trait, wild_trait) + grain)

    valley_side = upland * upland * (3 - 2 * upland)  # a smoothstep, so that the slope has no kinks
    height_m = valley_side * (40 + 95 * relief + 22 * noise(24))
    sunlight, skylight = _light(height_m)
    return Ground(cover, np.clip(np.stack(traits), 0, 1), sunlight, skylight)


def _smooth_noise(rows: int, columns: int, size_cells: int, rng: np.random.Generator) -> Floats32:
    """Make (rows, columns) of noise with features of about this size, and a standard deviation of about 1."""
    knots = rng.standard_normal((rows // size_cells + 2, columns // size_cells + 2), dtype=np.float32)
    stretched = knots.repeat(size_cells, axis=0).repeat(size_cells, axis=1)
    for _ in range(2):
        ndimage.uniform_filter(stretched, size_cells, output=stretched)
    noise: Floats32 = stretched[:rows, :columns] / np.float32(_SMOOTHED_DEVIATION)
    return noise


def _parcel_numbers(row: Floats32, column: Floats32, rng: np.random.Generator) -> Floats32:
    """Divide the grid into parcels, and give each four uniform random numbers, as (4, rows, columns).

    Parcels lie like bricks, in strips that are each shifted at random. The whole is slanted, so that no edge follows
    the sensor's grid.
    """
    strip = ((row + _PARCEL_SLANT * column) // _PARCEL_ROWS).astype(np.int32)
    strip_count = strip.max() + 1
    strip_shifts = rng.integers(0, _PARCEL_COLUMNS, strip_count, dtype=np.int32)

    along_strip = column + strip_shifts[strip] - _PARCEL_SLANT * (row % (40 * _PARCEL_ROWS))
    place = ((along_strip - along_strip.min()) // _PARCEL_COLUMNS).astype(np.int32)
    numbers = rng.random((4, strip_count, place.max() + 1), dtype=np.float32)
    return numbers[:, strip, place]


def _light(height_m: Array) -> tuple[Floats32, Floats32]:
    """Work out the sunlight and the skylight on each cell, as shares of what level ground gets.

    Sunlight follows Lambert's law, and skylight the share of the sky that a slope faces. Hills cast no shadow on
    others.
    """
    rise_southward, rise_eastward = np.gradient(height_m.astype(np.float32), CELL_M)
    cos_slope = 1 / np.sqrt(1 + rise_southward**2 + rise_eastward**2)

    elevation = np.radians(SUN_ELEVATION_DEG)
    azimuth = np.radians(SUN_AZIMUTH_DEG)
    rise_sunward = float(np.sin(azimuth)) * rise_eastward - float(np.cos(azimuth)) * rise_southward
    sunlight = np.maximum(cos_slope * (1 - rise_sunward / float(np.tan(elevation))), 0)
    skylight = (1 + cos_slope) / 2
    return sunlight, skylight
