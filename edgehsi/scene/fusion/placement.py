"""Where the sharp image lies over the cube, by their map info or else by their sizes."""

import logging
import math
import re
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError

log = logging.getLogger(__name__)

MIN_PIXELS = 8
_MAX_RATIO = 16
_SAME_RATIO = 0.05
_WHOLE_RATIO = 0.01


@dataclass(frozen=True, eq=False)
class Placement:
    """Pairs are (down the lines, across the samples), and positions count from a pixel's corner."""

    lines: range
    samples: range
    """The part of the cube that the sharp image covers."""
    ratio: tuple[float, float]
    """Pixels of the result to one of the cube."""
    sharp_origin: Floats
    sharp_step: Floats
    """The part's corner, and the size of a pixel of the result, in pixels of the sharp image."""
    georeference: dict[str, str]


@dataclass(frozen=True, eq=False)
class _MapGrid:
    projection: str
    corner: Floats
    step: Floats
    """As (northing, easting), so that the first step is negative."""
    rest: list[str]

    @classmethod
    def of(cls, cube: Cube) -> "_MapGrid | None":
        if "map info" not in cube.georeference:
            return None
        text = cube.georeference["map info"]
        parts = [part.strip() for part in text.split(",")]
        try:
            column, row, east, north, width, height = map(float, parts[1:7])
            rotation = float(found[1]) if (found := re.search(r"rotation\s*=\s*([^,]+)", text, re.IGNORECASE)) else 0
        except ValueError:
            raise InputError(f"{cube.path}: cannot understand its map info, {text!r:.100}. Correct it.") from None
        if rotation or not (width > 0 and height > 0 and math.isfinite(column + row + east + north + width + height)):
            raise InputError(f"{cube.path}: fusion needs a map with north up, but it is {text!r:.100}. Reproject it.")
        step = np.array([-height, width])
        return cls(parts[0], np.array([north, east]) - step * [row - 1, column - 1], step, parts[7:])

    @property
    def system(self) -> str:
        """The projection and its zone. Writers spell datums and units in too many ways to compare those."""
        return " ".join([self.projection, *(self.rest[:2] if self.projection.upper() == "UTM" else ())]).upper()

    def extent(self, cube: Cube) -> str:
        top, left = self.corner
        bottom, right = self.corner + self.step * _size(cube)
        return f"x {left:.10g} to {right:.10g}, y {bottom:.10g} to {top:.10g}"


def place(cube: Cube, sharp: Cube) -> Placement:
    coarse = _MapGrid.of(cube)
    fine = _MapGrid.of(sharp)
    if coarse and fine:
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
                f"{cube.path} and {sharp.path} do not overlap: the first covers {coarse.extent(cube)}, and the "
                f"second {fine.extent(sharp)}. Give two images of the same ground."
            )
        ratio = np.where(np.abs(scale / np.maximum(scale.round(), 1) - 1) < _WHOLE_RATIO, scale.round(), scale)
    else:
        scale = ratio = _size(sharp) / _size(cube)
        origin = np.zeros(2)
        first = np.zeros(2, int)
        stop = _size(cube).astype(int)
        if abs(ratio[0] / ratio[1] - 1) > _SAME_RATIO:
            raise InputError(
                f"{cube.path} ({len(cube)} lines x {cube.shape[2]} samples) and {sharp.path} ({len(sharp)} x "
                f"{sharp.shape[2]}) differ in shape, so they cannot show the same ground. "
                "Crop them to their overlap, or give both map info."
            )
    if not 1 <= ratio.min() <= ratio.max() <= _MAX_RATIO:
        raise InputError(
            f"{sharp.path}: expected 1 to {_MAX_RATIO} pixels across each of {cube.path}, but it has {ratio[1]:.3g}. "
            "Name the cube first, and the sharp image second."
        )
    lines, samples = (range(*ends) for ends in zip(first, stop, strict=True))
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
    return Placement(
        lines, samples, (float(ratio[0]), float(ratio[1])), origin + first * scale, scale / ratio, georeference
    )


def _size(cube: Cube) -> Floats:
    return np.array([len(cube), cube.shape[2]], dtype=np.float64)


def _georeference(cube: Cube, grid: _MapGrid, corner: Floats, step: Floats) -> dict[str, str]:
    numbers = (f"{number:.15g}" for number in (1, 1, corner[1], corner[0], step[1], -step[0]))
    kept = {
        key: text for key, text in cube.georeference.items() if key in ("coordinate system string", "projection info")
    }
    return {"map info": ", ".join([grid.projection, *numbers, *grid.rest]), **kept}
