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
_MAX_COLOUR_DISTANCE_NM = 40  # of a band from the primary colour that it shows
_FALSE_COLOUR_POSITIONS = (0.8, 0.5, 0.2)  # red, green and blue, as shares of the way through the bands
_MAX_SIDE = 4096


def picture_step(lines: int, samples: int) -> tuple[int, int]:
    """The steps between the lines and between the samples that a picture shows, so that its size is bounded."""
    return -(-lines // _MAX_SIDE), -(-samples // _MAX_SIDE)


def colour_bands(bands: Bands, good_bands: Array | None = None) -> list[int]:
    """Choose the bands for red, green and blue: true colour where the sensor sees it, else spread over its range."""
    usable = np.arange(bands.count) if good_bands is None or not good_bands.any() else np.flatnonzero(good_bands)
    if bands.wavelengths_nm is None:
        if bands.count == 3:
            return [0, 1, 2]
    else:
        centres = bands.wavelengths_nm[usable]
        distances = np.abs(centres - np.array(_TRUE_COLOUR_NM)[:, None])
        if distances.min(axis=1).max() < _MAX_COLOUR_DISTANCE_NM:
            return [int(band) for band in usable[distances.argmin(axis=1)]]
        usable = usable[np.argsort(centres)]
    return [int(usable[round(share * (len(usable) - 1))]) for share in _FALSE_COLOUR_POSITIONS]


def false_colour(planes: Array) -> Array:
    """Turn (lines, 3, samples) values into an RGB picture of (lines, samples, 3) bytes.

    Each plane is stretched between its 2nd and 98th percentiles. A value that is not finite becomes 0.
    """
    picture = np.zeros((planes.shape[0], planes.shape[2], 3), np.uint8)
    for channel in range(3):
        plane = planes[:, channel].astype(np.float64)
        valid = np.isfinite(plane)
        if valid.any():
            low, high = np.percentile(plane[valid], (2, 98))
            if high <= low:
                low = plane[valid].min()
                high = plane[valid].max()
            span = (high - low) or 1
            picture[valid, channel] = np.clip((plane[valid] - low) / span, 0, 1) * 255 + 0.5
    return picture


def class_colours(labels: Array, classes: Sequence[ClassInfo]) -> Array:
    """Turn (lines, samples) labels into an RGB picture of (lines, samples, 3) bytes, black where there is no class."""
    palette = np.zeros((MAX_LABEL + 1, 3), np.uint8)
    for each in classes:
        palette[each.label] = each.colour
    return np.asarray(palette[labels])


def write_png(stream: BinaryIO, picture: Array) -> None:
    """Write a picture of (lines, samples, 3) bytes to an open stream, as PNG."""
    Image.fromarray(picture).save(stream, "PNG")
