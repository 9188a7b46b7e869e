"""False colour that stays steady from one batch of lines to the next."""

import numpy as np

from edgehsi.core.arrays import Array

_FADING = 0.995  # with each batch, so that an empty belt stays dark for a while
_PERCENTILE = 99.5
_SAMPLE_STEP = 4  # percentiles are taken from a part of the samples
_HEADROOM = 1.25
_WANTED_TINT = 0.15
_MAX_TINT_GAIN = 5


class Stretch:
    """A contrast stretch whose white level follows the brightest recent values: up at once, and down slowly.

    Materials differ by a few per cent in the infrared, so faint tints are deepened.
    """

    def __init__(self) -> None:
        self._white_level = np.zeros((3, 1), np.float32)
        self._tint = 0.0

    def to_rgb(self, planes: Array) -> Array:
        """Turn three bands, (lines, 3, samples), into RGB bytes, (lines, samples, 3), and adapt the stretch to them."""
        planes = np.nan_to_num(planes.astype(np.float32), posinf=0, neginf=0)
        bright = np.percentile(planes[:, :, ::_SAMPLE_STEP], _PERCENTILE, axis=(0, 2)).astype(np.float32)[:, None]
        self._white_level = np.maximum(self._white_level * _FADING, _HEADROOM * bright)
        levels = np.sqrt(np.clip(planes / np.maximum(self._white_level, 1e-12), 0, 1))

        grey = levels.mean(axis=1, keepdims=True)
        tints = (levels - grey) * grey  # in the dark they are mostly noise
        strong_tint = float(np.percentile(np.abs(tints[:, :, ::_SAMPLE_STEP]), _PERCENTILE))
        self._tint = max(self._tint * _FADING, strong_tint)
        gain = max(_WANTED_TINT / max(self._tint, _WANTED_TINT / _MAX_TINT_GAIN), 1)  # from 1 to _MAX_TINT_GAIN

        rgb = np.clip(grey + gain * tints, 0, 1) * 255
        return np.asarray(rgb, np.uint8).transpose(0, 2, 1)
