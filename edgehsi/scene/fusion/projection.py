"""Projection and wavelet fusion, after Feng, Liu and Zhao (2014).

Each sharp pixel is unmixed into vegetation, water and soil. Their pure spectra, mixed in those shares, give a simulated
sharp cube, whose wavelet coefficients are blended with those of the real one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize

from edgehsi.core.arrays import Array, Floats32, Indices
from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi.scene.fusion.patch import GroundPatch, Sharpener, gather, mix, spread_of
from edgehsi.scene.fusion.substitution import decompose, reconstruct

_GREEN_RED_INFRARED_NM = np.array([550.0, 660.0, 830.0])
_MAX_BAND_DISTANCE_NM = 50
_BAND_CHUNK = 4

# The paper leaves these open.
_REGION_SHARE = 0.05
_MAX_BLENDED_RATIO = 1.5
_WAVELET = "db2"


def projection_wavelet(examples: Sequence[GroundPatch], bands: Bands) -> Sharpener:
    """Find the pure spectra of vegetation, water and soil in the examples, and return the sharpener that uses them.

    Raises InputError if the cube lacks green, red or near infrared, or the sharp image has fewer than three bands.
    """
    sharp = gather(examples, lambda patch: patch.down(patch.sharp))
    cube = gather(examples, lambda patch: patch.cube)
    in_cube, in_sharp = _feature_bands(cube, sharp, bands)

    # The pure pixels of a region are the half in which the two images agree best.
    distances = np.linalg.norm(sharp - _simulate(cube, sharp), axis=1)
    pure = []
    for region in _regions(cube[:, in_cube]):
        agrees = distances[region] <= np.median(distances[region])
        pure.append(region[agrees])
    cube_endmembers = np.column_stack([cube[pixels].mean(axis=0) for pixels in pure])
    sharp_endmembers = np.column_stack([sharp[pixels].mean(axis=0)[in_sharp] for pixels in pure])
    unmixing = np.linalg.pinv(sharp_endmembers, rcond=1e-4)

    def sharpen(patch: GroundPatch) -> Floats32:
        # Wavelets are linear, so the three shares are decomposed in place of every simulated band.
        shares = decompose(mix(unmixing, patch.sharp[in_sharp]), _WAVELET, patch)
        result = patch.up(patch.cube)
        for first in range(0, len(result), _BAND_CHUNK):
            chunk = slice(first, first + _BAND_CHUNK)
            real = decompose(result[chunk], _WAVELET, patch)
            result[chunk] = reconstruct(_blend(real, shares, cube_endmembers[chunk]), _WAVELET, patch)
        return result

    return sharpen


def _blend(real: list[Any], shares: list[Any], endmembers: Array) -> list[Any]:
    """Blend the wavelet coefficients of real bands with those of simulated ones, which are mixed from the shares'."""
    blended: list[Any] = [blend_approximations(real[0], mix(endmembers, shares[0]))]
    for real_level, share_level in zip(real[1:], shares[1:], strict=True):
        details = []
        for real_detail, share_detail in zip(real_level, share_level, strict=True):
            details.append(blend_details(real_detail, mix(endmembers, share_detail)))
        blended.append(tuple(details))
    return blended


def blend_approximations(real: Array, simulated: Array) -> Array:
    """Blend wavelet approximations, weighting each by its own size. One that is much the larger is taken alone."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = real / simulated
        real_share = real / (real + simulated)
    only_simulated = ratio < 1 / _MAX_BLENDED_RATIO
    # A simulated value at or below zero is no radiance, and its ratio would choose it.
    only_real = (ratio > _MAX_BLENDED_RATIO) | (simulated <= 0)
    real_share = np.where(only_simulated, 0, real_share)
    real_share = np.where(only_real, 1, real_share)
    return np.asarray(simulated + real_share * (real - simulated))


def blend_details(real: Array, simulated: Array) -> Array:
    """Blend wavelet details as `(r real + simulated) / (r + 1)`, where r is the ratio of their activities."""
    real_activity = _activity(real)
    real_share = real_activity / (real_activity + _activity(simulated) + np.float32(1e-30))
    return np.asarray(simulated + real_share * (real - simulated))


def _activity(planes: Array) -> Array:
    """Return the size of the product of the gradients down and across."""
    return np.asarray(np.abs(np.gradient(planes, axis=-2) * np.gradient(planes, axis=-1)))


def _feature_bands(cube: Array, sharp: Array, bands: Bands) -> tuple[Indices, Indices]:
    """Find green, red and near infrared in the cube, and the three sharp bands that correlate best with them."""
    distances = np.abs(bands.positions[:, None] - _GREEN_RED_INFRARED_NM)
    if sharp.shape[1] < 3 or bands.wavelengths_nm is None or distances.min(axis=0).max() > _MAX_BAND_DISTANCE_NM:
        raise InputError(
            f"projection-wavelet needs green, red and near infrared in both images, but the cube has {bands}, and the "
            f"sharp image has {sharp.shape[1]}. Give a multispectral image, or choose another --method."
        )
    in_cube = distances.argmin(axis=0)
    correlations = _standardised(cube[:, in_cube]).T @ _standardised(sharp)
    _, in_sharp = optimize.linear_sum_assignment(correlations, maximize=True)
    return in_cube, in_sharp


def _standardised(pixels: Array) -> Array:
    return np.asarray((pixels - pixels.mean(axis=0)) / spread_of(pixels))


def _simulate(cube: Array, sharp: Array) -> Array:
    """Simulate the multispectral image from the cube. All three are (pixels, bands).

    Few files state their spectral responses, so these are fitted, and are never negative.
    """
    centred = cube - cube.mean(axis=0)
    level = sharp.mean(axis=0)
    basis, triangle = np.linalg.qr(centred)  # each fit then has a row for each band, not for each pixel
    targets = (sharp - level).T @ basis
    responses = [optimize.nnls(triangle, target, maxiter=50 * cube.shape[1])[0] for target in targets]
    return np.asarray(centred @ np.transpose(responses) + level)


def _regions(pixels: Array) -> list[Indices]:
    """Pick the rows of (pixels, 3) in green, red and near infrared that stand for vegetation, water and soil.

    They are those with the highest NDVI, the darkest in the infrared, and the brightest in red.
    """
    _, red, infrared = pixels.T
    ndvi = (infrared - red) / np.maximum(np.abs(infrared + red), 1e-30)
    count = max(2, round(_REGION_SHARE * len(pixels)))
    vegetation = np.argsort(-ndvi)[:count]
    water = np.argsort(infrared)[:count]
    soil = np.argsort(-red)[:count]
    return [vegetation, water, soil]
