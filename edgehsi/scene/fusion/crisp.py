"""CRISP: a least-squares map from the sharp bands to the cube's gives the high frequencies, and the cube the low."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft

from edgehsi.core.arrays import Floats32
from edgehsi.core.bands import Bands
from edgehsi.scene.fusion.patch import Axis, GroundPatch, Sharpener, add_mixture, cubic, gather, separable

_BUTTERWORTH_ORDER = 3


def crisp(examples: Sequence[GroundPatch], bands: Bands) -> Sharpener:
    """Fit the map from the sharp bands to the cube's on the coarse grid, and return the CRISP sharpener."""
    sharp = gather(examples, lambda patch: patch.down(patch.sharp))
    cube = gather(examples, lambda patch: patch.cube)
    weights = np.linalg.lstsq(sharp - sharp.mean(axis=0), cube - cube.mean(axis=0))[0].T

    def sharpen(patch: GroundPatch) -> Floats32:
        low = separable(_low_pass(patch.lines.local), _low_pass(patch.samples.local), patch.sharp)
        result = patch.up(patch.cube, lambda axis: _low_pass(axis) @ cubic(axis))
        add_mixture(result, weights, patch.sharp - low)
        return result

    return sharpen


@lru_cache(16)
def _low_pass(axis: Axis) -> Floats32:
    """Return the (fine, fine) matrix of a Butterworth filter on the cosine transform.

    It passes half at the cube's Nyquist frequency, or at half of the fine grid's if that is lower.
    """
    count = len(axis.fine)
    frequency_over_cutoff = np.arange(count) / count * max(axis.ratio, 2)
    response = 1 / (1 + frequency_over_cutoff ** (2 * _BUTTERWORTH_ORDER))
    return np.asarray(fft.idct(response[:, None] * fft.dct(np.eye(count), axis=0), axis=0), np.float32)
