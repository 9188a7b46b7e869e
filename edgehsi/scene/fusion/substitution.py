"""Methods that replace one component of the cube with the pan band: Gram-Schmidt, PCA and WP-GS.

Replacing the first Gram-Schmidt or principal component and inverting the transform adds `gain x (new - old)` to each
band, where the gain is the band's regression on that component. So no transform is computed.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pywt

from edgehsi.core.arrays import Array, Floats32
from edgehsi.core.bands import Bands
from edgehsi.scene.fusion.patch import GroundPatch, Sharpener, mix, principal_axes


def gram_schmidt(examples: Sequence[GroundPatch], bands: Bands) -> Sharpener:
    return _substitution(examples, lambda covariance: np.full(len(covariance), 1 / len(covariance)), False)


def pca(examples: Sequence[GroundPatch], bands: Bands) -> Sharpener:
    return _substitution(examples, lambda covariance: principal_axes(covariance)[0], False)


def wp_gs(examples: Sequence[GroundPatch], bands: Bands) -> Sharpener:
    """Liu, Sun and Yang: the first principal component keeps its approximation, and takes the pan's details."""
    return _substitution(examples, lambda covariance: principal_axes(covariance)[0], True)


def decompose(planes: Array, wavelet: str, patch: GroundPatch) -> list[Any]:
    """Two levels, or as many as reach the cube's pixels."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that a small image is all border
        return list(pywt.wavedec2(planes, wavelet, level=max(2, math.ceil(math.log2(patch.lines.ratio)))))


def reconstruct(coefficients: list[Any], wavelet: str, patch: GroundPatch) -> Array:
    return np.asarray(pywt.waverec2(coefficients, wavelet)[..., : len(patch.lines.fine), : len(patch.samples.fine)])


def _substitution(examples: Sequence[GroundPatch], choose: Callable[[Array], Array], details_only: bool) -> Sharpener:
    means, covariance = _moments(examples)
    weights = choose(covariance[:-1, :-1])
    variance = max(weights @ covariance[:-1, :-1] @ weights, 1e-30)
    gains = (covariance[:-1, :-1] @ weights / variance).astype(np.float32)
    stretch = math.sqrt(variance / covariance[-1, -1]) if covariance[-1, -1] > 0 else 0.0
    pan_mean = float(means[-1])
    component_mean = float(weights @ means[:-1])

    def sharpen(patch: GroundPatch) -> Floats32:
        old = patch.up(mix(weights[None], patch.cube))[0]
        new = (patch.sharp.mean(axis=0) - pan_mean) * stretch + component_mean
        if details_only:
            approximation = decompose(old, "coif3", patch)[0]
            details = decompose(new, "coif3", patch)[1:]
            new = reconstruct([approximation, *details], "coif3", patch)
        result = patch.up(patch.cube)
        change = new - old
        for plane, gain in zip(result, gains, strict=True):
            plane += gain * change
        return result

    return sharpen


def _moments(examples: Sequence[GroundPatch]) -> tuple[Array, Array]:
    """Of the enlarged bands, with the pan as one more. Several sharp bands make a pan by their mean."""
    size = len(examples[0].cube) + 1
    count = 0
    sums = np.zeros(size)
    products = np.zeros((size, size))
    step = 1 if len(examples) == 1 else 2  # every pixel of a large scene's examples would only cost time
    for patch in examples:
        used = (patch.spread(patch.has_cube) & patch.has_sharp)[::step, ::step]
        planes = (patch.up(patch.cube), patch.sharp.mean(axis=0, keepdims=True))
        pixels = np.concatenate([each[:, ::step, ::step][:, used] for each in planes], dtype=np.float64)
        count = count + used.sum()
        sums = sums + pixels.sum(axis=1)
        products = products + pixels @ pixels.T
    return sums / count, products / count - np.outer(sums, sums) / count**2
