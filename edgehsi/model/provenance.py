"""A class map names its model's training pixels, so that an evaluation can tell when it tests on them."""

import base64
import zlib
from collections.abc import Mapping

import numpy as np

from edgehsi.core.arrays import Indices
from edgehsi.core.cube import Cube
from edgehsi.model.model import Model

_KEY = "edgehsi training pixels"
_PIECE_LENGTH = 72
_MOST_BYTES = 64 << 20


def training_pixels_entry(model: Model, cube: Cube) -> dict[str, list[str]]:
    """The header entry for a map of this cube: the steps between flat positions, deflated, in base 64."""
    pixels = model.training.places.get(cube.fingerprint()) if model.training.places else None
    if pixels is None:
        return {}
    packed = zlib.compress(np.diff(pixels, prepend=0).astype("<i8").tobytes())
    text = base64.b64encode(packed).decode().rstrip("=")
    return {_KEY: [text[at : at + _PIECE_LENGTH] for at in range(0, len(text), _PIECE_LENGTH)]}


def training_pixels(header: Mapping[str, str]) -> Indices:
    """None are known if the entry is absent or damaged."""
    try:
        steps = zlib.decompressobj().decompress(base64.b64decode(header.get(_KEY, "") + "=="), _MOST_BYTES)
        return np.cumsum(np.frombuffer(steps, "<i8"), dtype=np.intp)
    except (ValueError, zlib.error):
        return np.zeros(0, np.intp)
