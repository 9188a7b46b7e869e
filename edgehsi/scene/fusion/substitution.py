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

_WAVELET = "coif3"
_MIN_LEVELS = 2


def gram_schmidt(examples: Sequence[GroundPatch], bands: Bands) -> Sharpener:
    """Fit Gram-Schmidt sharpening, in which the pan replaces the mean of the bands."""
    return _substitution(examples, _equal_weights, details_only=False)


def pca(examples: Sequence[GroundPatch], bands: Bands) -> Sharpener:
    """Fit PCA sharpening, in which the pan replaces the first principal component."""
    return _substitution(examples, _first_principal_axis, details_only=False)


def wp_gs(examples: Sequence[GroundPatch], bands: Bands) -> Sharpener:
    """Fit WP-GS, after Liu, Sun and Yang (2019).

    The first principal component keeps its own wavelet approximation, and takes the pan's details.
    """
    return _substitution(examples, _first_principal_axis, details_only=True)


def decompose(planes: Array, wavelet: str, patch: GroundPatch) -> list[Any]:
    """Wavelet-transform planes on a patch's fine grid, by two levels or as many as reach the cube's pixels.

    The list holds the approximation, and then three details for each level, from the coarsest to the finest.
    """
    levels = max(_MIN_LEVELS, math.ceil(math.log2(patch.lines.ratio)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that a small image is all border
        return list(pywt.wavedec2(planes, wavelet, level=levels))


def reconstruct(coefficients: list[Any], wavelet: str, patch: GroundPatch) -> Array:
    """Invert `decompose`, and cut off the padding that an odd size gains."""
    planes = pywt.waverec2(coefficients, wavelet)
    return np.asarray(planes[..., : len(patch.lines.fine), : len(patch.samples.fine)])


def _equal_weights(covariance: Array) -> Array:
    return np.full(len(covariance), 1 / len(covariance))


def _first_principal_axis(covariance: Array) -> Array:
    return np.asarray(principal_axes(covariance)[0])


def _substitution(
    examples: Sequence[GroundPatch], choose_weights: Callable[[Array], Array], details_only: bool
) -> Sharpener:
    """Fit the replacement of one component, whose weights `choose_weights` derives from the bands' covariance."""
    means, covariance = _moments(examples)
    band_covariance = covariance[:-1, :-1]
    weights = choose_weights(band_covariance)
    component_mean = float(weights @ means[:-1])
    component_variance = max(weights @ band_covariance @ weights, 1e-30)
    gains = (band_covariance @ weights / component_variance).astype(np.float32)

    # The pan is given the component's mean and variance.
    pan_mean = float(means[-1])
    pan_variance = covariance[-1, -1]
    stretch = math.sqrt(component_variance / pan_variance) if pan_variance > 0 else 0.0

    def sharpen(patch: GroundPatch) -> Floats32:
        old = patch.up(mix(weights[None], patch.cube))[0]
        new = (patch.sharp.mean(axis=0) - pan_mean) * stretch + component_mean
        if details_only:
            approximation = decompose(old, _WAVELET, patch)[0]
            details = decompose(new, _WAVELET, patch)[1:]
            new = reconstruct([approximation, *details], _WAVELET, patch)

        result = patch.up(patch.cube)
        change = new - old
        for plane, gain in zip(result, gains, strict=True):
            plane += gain * change
        return result

    return sharpen


def _moments(examples: Sequence[GroundPatch]) -> tuple[Array, Array]:
    """Return the means and the covariance of the enlarged bands, with the pan as one more band at the end.

    If the sharp image has several bands, their mean is the pan.
    """
    size = len(examples[0].cube) + 1
    count = 0
    sums = np.zeros(size)
    products = np.zeros((size, size))
    step = 1 if len(examples) == 1 else 2  # every pixel of a large scene's examples would only cost time
    for patch in examples:
        used = (patch.mask_up(patch.has_cube) & patch.has_sharp)[::step, ::step]
        enlarged = patch.up(patch.cube)[:, ::step, ::step]
        pan = patch.sharp.mean(axis=0, keepdims=True)[:, ::step, ::step]
        pixels = np.concatenate([enlarged[:, used], pan[:, used]], dtype=np.float64)
        count += used.sum()
        sums += pixels.sum(axis=1)
        products += pixels @ pixels.T
    return sums / count, products / count - np.outer(sums, sums) / count**2
