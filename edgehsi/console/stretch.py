"""False colour that stays steady from one batch of lines to the next."""

import numpy as np

from edgehsi.core.arrays import Array

_FADING = 0.995  # with each batch, so that an empty belt stays dark for a while
_WANTED_TINT = 0.15
_MAX_TINT_GAIN = 5


class Stretch:
    """Materials differ by a few per cent in the infrared, so faint tints are deepened."""

    def __init__(self) -> None:
        self._white_level = np.zeros((3, 1), np.float32)
        self._tint = 0.0

    def to_rgb(self, planes: Array) -> Array:
        """(lines, 3, samples) as (lines, samples, 3) bytes."""
        planes = np.nan_to_num(planes.astype(np.float32), posinf=0, neginf=0)
        bright = np.percentile(planes[:, :, ::4], 99.5, axis=(0, 2)).astype(np.float32)[:, None]
        self._white_level = np.maximum(self._white_level * _FADING, 1.25 * bright)
        levels = np.sqrt(np.clip(planes / np.maximum(self._white_level, 1e-12), 0, 1))
        grey = levels.mean(axis=1, keepdims=True)
        tints = (levels - grey) * grey  # in the dark they are mostly noise
        self._tint = max(self._tint * _FADING, float(np.percentile(np.abs(tints[:, :, ::4]), 99.5)))
        gain = max(_WANTED_TINT / max(self._tint, _WANTED_TINT / _MAX_TINT_GAIN), 1)
        return np.asarray(np.clip(grey + gain * tints, 0, 1) * 255, np.uint8).transpose(0, 2, 1)
