"""What lies where, on the 10 m grid: hills, a river with its fields and towns, dunes and roads."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from edgehsi.core.arrays import Array, Floats32
from edgehsi_sim.landscape.covers import Cover

CELL_M = 10.0
SUN_ELEVATION_DEG = 50.0
SUN_AZIMUTH_DEG = 140.0
_PARCEL_CELLS = (36, 27)
_STREET_CELLS = 42


@dataclass(frozen=True, eq=False)
class Ground:
    """Each is (rows, columns)."""

    cover: NDArray[np.uint8]
    traits: Floats32
    """Three images from 0 to 1: the top's blend, the ground's blend, and how much the top hides."""
    sunlight: Floats32
    """Direct light, as a share of what level ground gets."""
    skylight: Floats32


def lay_out(rows: int, columns: int, rng: np.random.Generator) -> Ground:
    def field(size_cells: int) -> Floats32:
        return _smooth_field(rows, columns, size_cells, rng)

    row = np.arange(rows, dtype=np.float32)[:, None]
    column = np.arange(columns, dtype=np.float32)
    phases = rng.uniform(0, 2 * np.pi, 3).astype(np.float32)
    course = columns * (0.5 + 0.13 * np.sin(row / 130 + phases[0]) + 0.04 * np.sin(row / 37 + phases[1]))
    from_river = np.abs(column - course)
    upland = np.clip((from_river / columns - 0.13 + 0.02 * field(60)) / 0.06, 0, 1)
    relief = field(70)
    parcels = _parcels(row, column, rng)

    cover = np.full((rows, columns), Cover.GRASSLAND, np.uint8)
    moisture = field(48) + 0.25 * field(9) - 0.3 * relief
    cover[moisture > -0.15] = Cover.SHRUBLAND
    cover[moisture > 0.6] = Cover.FOREST
    cover[parcels[3] < 0.18] = Cover.DRY_FARMLAND
    cover[(field(80) + 0.15 * field(12) > 0.55) & (column > course)] = Cover.SAND
    valley = upland < 0.3
    cover[valley] = np.where(parcels[3] < 0.15, Cover.DRY_FARMLAND, Cover.IRRIGATED_FARMLAND)[valley]
    town = valley & (np.sin(row / 45 + phases[2]) + 0.4 * field(40) > 0.45)
    cover[town] = Cover.CONCRETE
    cover[town & ((row % _STREET_CELLS < 3) | (column % _STREET_CELLS < 2) | (parcels[3] > 0.9))] = Cover.ASPHALT
    cover[from_river < 0.022 * columns + 2] = Cover.RIVER_WATER
    cover[np.abs(column - course - 0.11 * columns) < 2.2] = Cover.ASPHALT

    managed = np.isin(cover, (Cover.IRRIGATED_FARMLAND, Cover.DRY_FARMLAND, Cover.CONCRETE, Cover.ASPHALT))
    traits = np.stack([np.where(managed, each, 0.5 + 0.25 * field(30)) + 0.1 * field(3) for each in parcels[:3]])
    height_m = upland * upland * (3 - 2 * upland) * (40 + 95 * relief + 22 * field(24))
    return Ground(cover, np.clip(traits, 0, 1), *_light(height_m))


def _smooth_field(rows: int, columns: int, size_cells: int, rng: np.random.Generator) -> Floats32:
    """Noise with features of about this size, and a standard deviation of about 1."""
    knots = rng.standard_normal((rows // size_cells + 2, columns // size_cells + 2), dtype=np.float32)
    stretched = knots.repeat(size_cells, axis=0).repeat(size_cells, axis=1)
    for _ in range(2):
        ndimage.uniform_filter(stretched, size_cells, output=stretched)
    field: Floats32 = stretched[:rows, :columns] / np.float32(0.55)
    return field


def _parcels(row: Floats32, column: Floats32, rng: np.random.Generator) -> Floats32:
    """Four uniform numbers for each parcel of a slanted brickwork, so that no edge follows the sensor's grid."""
    strip = ((row + 0.21 * column) // _PARCEL_CELLS[0]).astype(np.int32)
    shift = rng.integers(0, _PARCEL_CELLS[1], strip.max() + 1, dtype=np.int32)[strip]
    across = column + shift - 0.21 * (row % (40 * _PARCEL_CELLS[0]))
    place = ((across - across.min()) // _PARCEL_CELLS[1]).astype(np.int32)
    return rng.random((4, strip.max() + 1, place.max() + 1), dtype=np.float32)[:, strip, place]


def _light(height_m: Array) -> tuple[Floats32, Floats32]:
    """Lambert's law on each slope, and the share of the sky that it faces. Hills cast no shadow on others."""
    southward, eastward = np.gradient(height_m.astype(np.float32), CELL_M)
    level = 1 / np.sqrt(1 + southward**2 + eastward**2)
    elevation = np.radians(SUN_ELEVATION_DEG)
    azimuth = np.radians(SUN_AZIMUTH_DEG)
    toward_sun = float(np.sin(azimuth)) * eastward - float(np.cos(azimuth)) * southward
    return np.maximum(level * (1 - toward_sun / float(np.tan(elevation))), 0), (1 + level) / 2
