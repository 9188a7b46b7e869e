"""Pictures of cubes and class maps, for a first look."""

from collections.abc import Sequence
from typing import BinaryIO

import numpy as np
from PIL import Image

from edgehsi.core.arrays import Array
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo
from edgehsi.core.limits import MAX_LABEL

_TRUE_COLOUR_NM = (640, 550, 460)
_LONGEST_SIDE = 4096


def picture_step(lines: int, samples: int) -> tuple[int, int]:
    """Every how many lines and samples a picture takes, so that its size is bounded."""
    return -(-lines // _LONGEST_SIDE), -(-samples // _LONGEST_SIDE)


def colour_bands(bands: Bands, good_bands: Array | None = None) -> list[int]:
    """The bands for red, green and blue: true colour where the sensor sees it, else spread over its range."""
    usable = np.arange(bands.count) if good_bands is None or not good_bands.any() else np.flatnonzero(good_bands)
    if bands.wavelengths_nm is None:
        if bands.count == 3:
            return [0, 1, 2]
    else:
        centres = bands.wavelengths_nm[usable]
        distances = np.abs(centres - np.array(_TRUE_COLOUR_NM)[:, None])
        if distances.min(axis=1).max() < 40:
            return [int(band) for band in usable[distances.argmin(axis=1)]]
        usable = usable[np.argsort(centres)]
    return [int(usable[round(share * (len(usable) - 1))]) for share in (0.8, 0.5, 0.2)]


def false_colour(planes: Array) -> Array:
    """(lines, 3, samples) as an RGB picture, each plane stretched between its 2nd and 98th percentiles."""
    picture = np.zeros((planes.shape[0], planes.shape[2], 3), np.uint8)
    for channel in range(3):
        plane = planes[:, channel].astype(np.float64)
        valid = np.isfinite(plane)
        if valid.any():
            low, high = np.percentile(plane[valid], (2, 98))
            if high <= low:
                low = plane[valid].min()
                high = plane[valid].max()
            picture[valid, channel] = np.clip((plane[valid] - low) / (high - low or 1), 0, 1) * 255 + 0.5
    return picture


def class_colours(labels: Array, classes: Sequence[ClassInfo]) -> Array:
    """(lines, samples) labels as an RGB picture, black where there is no class."""
    palette = np.zeros((MAX_LABEL + 1, 3), np.uint8)
    for each in classes:
        palette[each.label] = each.colour
    return np.asarray(palette[labels])


def write_png(stream: BinaryIO, picture: Array) -> None:
    Image.fromarray(picture).save(stream, "PNG")
