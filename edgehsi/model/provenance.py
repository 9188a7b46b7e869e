"""A class map names its model's training pixels, so that an evaluation can tell when it tests on them."""

import base64
import zlib
from collections.abc import Mapping

import numpy as np

from edgehsi.core.arrays import Indices
from edgehsi.core.cube import Cube
from edgehsi.model.dataset import Dataset

_KEY = "edgehsi training pixels"
_PIECE_LENGTH = 72  # characters in each item of the header's list
_MAX_BYTES = 64 << 20  # once inflated


def pixels_by_cube(data: Dataset) -> dict[str, Indices]:
    """Return the sorted flat positions of a dataset's pixels in each of its cubes, by the cube's fingerprint."""
    places: dict[str, Indices] = {}
    for number, origin in enumerate(data.origins):
        if origin.fingerprint and data.places is not None:
            _, lines, samples = data.places[data.places[:, 0] == number].T
            earlier = places.get(origin.fingerprint, lines[:0])
            places[origin.fingerprint] = np.union1d(earlier, lines * origin.samples + samples)
    return {fingerprint: pixels for fingerprint, pixels in places.items() if len(pixels)}


def training_pixels_entry(places: Mapping[str, Indices], cube: Cube) -> dict[str, list[str]]:
    """Return the ENVI header entry that lists the training pixels in a class map of this cube.

    It holds the differences between their flat positions, deflated, in base 64. The result is empty if none of `places`
    lies in this cube.
    """
    pixels = places.get(cube.fingerprint()) if places else None
    if pixels is None:
        return {}
    packed = zlib.compress(np.diff(pixels, prepend=0).astype("<i8").tobytes())
    text = base64.b64encode(packed).decode().rstrip("=")
    return {_KEY: [text[at : at + _PIECE_LENGTH] for at in range(0, len(text), _PIECE_LENGTH)]}


def training_pixels(header: Mapping[str, str]) -> Indices:
    """Read the flat positions of the training pixels from a class map's header.

    The result is empty if the entry is absent or damaged.
    """
    try:
        packed = base64.b64decode(header.get(_KEY, "") + "==")  # the padding is not stored
        differences = zlib.decompressobj().decompress(packed, _MAX_BYTES)
        return np.cumsum(np.frombuffer(differences, "<i8"), dtype=np.intp)
    except (ValueError, zlib.error):
        return np.zeros(0, np.intp)
