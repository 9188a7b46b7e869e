"""A class map names its model's training pixels, so that an evaluation can tell when it tests on them."""

import base64
import zlib
from collections.abc import Mapping

import numpy as np

from edgehsi.core.arrays import Indices
from edgehsi.core.cube import Cube
from edgehsi.model.dataset import Dataset

_KEY = "edgehsi training pixels"
_PIECE_LENGTH = 72
_MAX_BYTES = 64 << 20


def places_of(data: Dataset) -> dict[str, Indices]:
    """The flat positions of the pixels in each cube, by its fingerprint."""
    places: dict[str, Indices] = {}
    for number, origin in enumerate(data.origins):
        if origin.fingerprint and data.places is not None:
            _, lines, samples = data.places[data.places[:, 0] == number].T
            earlier = places.get(origin.fingerprint, lines[:0])
            places[origin.fingerprint] = np.union1d(earlier, lines * origin.samples + samples)
    return {fingerprint: pixels for fingerprint, pixels in places.items() if len(pixels)}


def training_pixels_entry(places: Mapping[str, Indices], cube: Cube) -> dict[str, list[str]]:
    """The header entry for a map of this cube: the steps between flat positions, deflated, in base 64."""
    pixels = places.get(cube.fingerprint()) if places else None
    if pixels is None:
        return {}
    packed = zlib.compress(np.diff(pixels, prepend=0).astype("<i8").tobytes())
    text = base64.b64encode(packed).decode().rstrip("=")
    return {_KEY: [text[at : at + _PIECE_LENGTH] for at in range(0, len(text), _PIECE_LENGTH)]}


def training_pixels(header: Mapping[str, str]) -> Indices:
    """None are known if the entry is absent or damaged."""
    try:
        steps = zlib.decompressobj().decompress(base64.b64decode(header.get(_KEY, "") + "=="), _MAX_BYTES)
        return np.cumsum(np.frombuffer(steps, "<i8"), dtype=np.intp)
    except (ValueError, zlib.error):
        return np.zeros(0, np.intp)
