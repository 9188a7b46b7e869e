"""Where the sharp image lies over the cube, by their map info or else by their sizes."""

import logging
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Array, Floats
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.formats.envi.georeference import MapGrid
from edgehsi.formats.envi.header import FUSED_FROM_KEY

log = logging.getLogger(__name__)

MIN_PIXELS = 8
"""The smallest overlap that can be fused, in pixels of the cube each way."""

_MAX_RATIO = 16
# Both tolerances are relative.
_SAME_RATIO_TOLERANCE = 0.05
_WHOLE_RATIO_TOLERANCE = 0.01
_PROJECTION_KEYS = ("coordinate system string", "projection info")


@dataclass(frozen=True, eq=False)
class Placement:
    """How the grids of the cube, the sharp image and the result lie to each other, before registration.

    Pairs are (down the lines, across the samples), and positions count from a pixel's corner.
    """

    lines: range
    samples: range
    """With `lines`, the overlap: the part of the cube that the sharp image covers."""
    ratio: tuple[float, float]
    """The number of the result's pixels to one of the cube's."""
    sharp_origin: Floats
    """The overlap's corner, in pixels of the sharp image."""
    sharp_step: Floats
    """The size of a pixel of the result, in pixels of the sharp image."""
    georeference: dict[str, str]
    """The header fields that put the result on the map."""


@dataclass(frozen=True, eq=False)
class _Overlap:
    """Where the two images meet, before that is checked. Each field is (down the lines, across the samples)."""

    first: Array
    stop: Array
    """With `first`, the range of the cube's pixels that the sharp image covers."""
    origin: Floats
    """The corner of the whole cube, in pixels of the sharp image."""
    scale: Floats
    """The size of the cube's pixels, in pixels of the sharp image."""
    ratio: Floats
    """The same in pixels of the result. On a map, a scale that is nearly whole is rounded for this."""


def place(cube: Cube, sharp: Cube) -> Placement:
    """Lay the sharp image over the cube. Unless both have map info, they are taken to show the same ground.

    Raises InputError if their maps or shapes disagree, they overlap too little, or the sharp image's pixels are coarser
    than the cube's or too much finer.
    """
    coarse = _grid_of(cube)
    fine = _grid_of(sharp)
    overlap = _overlap_by_map(cube, coarse, sharp, fine) if coarse and fine else _overlap_by_size(cube, sharp)
    first = overlap.first
    stop = overlap.stop
    ratio = overlap.ratio

    if not 1 <= ratio.min() <= ratio.max() <= _MAX_RATIO:
        raise InputError(
            f"{sharp.path}: expected 1 to {_MAX_RATIO} pixels across each of {cube.path}, but it has {ratio[1]:.3g}. "
            "Name the cube first, and the sharp image second."
        )
    lines = range(first[0], stop[0])
    samples = range(first[1], stop[1])
    if min(len(lines), len(samples)) < MIN_PIXELS:
        raise InputError(
            f"{cube.path} and {sharp.path} overlap in only {len(lines)} x {len(samples)} of the cube's pixels, and "
            f"fusion needs {MIN_PIXELS} each way. Give larger images of the same ground."
        )
    if (stop - first < _size(cube)).any():
        log.info("%s covers only %d lines x %d samples of the cube.", sharp.path, len(lines), len(samples))

    if coarse:
        georeference = _georeference(cube, coarse, coarse.corner + coarse.step * first, coarse.step / ratio)
    else:
        georeference = dict(sharp.georeference)
    georeference[FUSED_FROM_KEY] = ", ".join(map(str, (len(cube), cube.shape[2], *first, *stop)))
    return Placement(
        lines=lines,
        samples=samples,
        ratio=(float(ratio[0]), float(ratio[1])),
        sharp_origin=overlap.origin + first * overlap.scale,
        sharp_step=overlap.scale / ratio,
        georeference=georeference,
    )


def _grid_of(cube: Cube) -> MapGrid | None:
    grid = MapGrid.of(cube.georeference, cube.path)
    if grid is not None and not grid.is_north_up:
        text = cube.georeference["map info"]
        raise InputError(f"{cube.path}: fusion needs a map with north up, but it is {text!r:.100}. Reproject it.")
    return grid


def _overlap_by_map(cube: Cube, coarse: MapGrid, sharp: Cube, fine: MapGrid) -> _Overlap:
    """Find the cube's pixels whose centres lie in the sharp image."""
    if coarse.system != fine.system:
        raise InputError(
            f"{sharp.path}: its map is {fine.system}, but that of {cube.path} is {coarse.system}. Reproject it."
        )
    scale = coarse.step / fine.step
    origin = (coarse.corner - fine.corner) / fine.step
    first = np.ceil(-origin / scale - 0.5).clip(0, None).astype(int)
    stop = np.minimum(np.floor((_size(sharp) - origin) / scale + 0.5), _size(cube)).astype(int)
    if (stop <= first).any():
        raise InputError(
            f"{cube.path} and {sharp.path} do not overlap: the first covers {coarse.extent(*cube.shape[::2])}, "
            f"and the second {fine.extent(*sharp.shape[::2])}. Give two images of the same ground."
        )
    is_nearly_whole = np.abs(scale / np.maximum(scale.round(), 1) - 1) < _WHOLE_RATIO_TOLERANCE
    ratio = np.where(is_nearly_whole, scale.round(), scale)
    return _Overlap(first, stop, origin, scale, ratio)


def _overlap_by_size(cube: Cube, sharp: Cube) -> _Overlap:
    """Stretch the sharp image over the whole cube."""
    ratio = _size(sharp) / _size(cube)
    if abs(ratio[0] / ratio[1] - 1) > _SAME_RATIO_TOLERANCE:
        raise InputError(
            f"{cube.path} ({len(cube)} lines x {cube.shape[2]} samples) and {sharp.path} ({len(sharp)} x "
            f"{sharp.shape[2]}) differ in shape, so they cannot show the same ground. "
            "Crop them to their overlap, or give both map info."
        )
    return _Overlap(first=np.zeros(2, int), stop=_size(cube).astype(int), origin=np.zeros(2), scale=ratio, ratio=ratio)


def _size(cube: Cube) -> Floats:
    return np.array([len(cube), cube.shape[2]], dtype=np.float64)


def _georeference(cube: Cube, grid: MapGrid, corner: Floats, step: Floats) -> dict[str, str]:
    """Return the header fields of a grid in the cube's projection that has another corner and pixel size."""
    north, east = corner
    height = -step[0]
    width = step[1]
    numbers = [f"{number:.15g}" for number in (1, 1, east, north, width, height)]
    kept = {key: text for key, text in cube.georeference.items() if key in _PROJECTION_KEYS}
    return {"map info": ", ".join([grid.projection, *numbers, *grid.rest]), **kept}
