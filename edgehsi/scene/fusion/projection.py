"""Projection and wavelet fusion, after Feng, Liu and Zhao (2014).

Each sharp pixel is unmixed into vegetation, water and soil. Their pure spectra, mixed in those shares, give a simulated
sharp cube, whose wavelet coefficients are blended with those of the real one.
"""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from edgehsi.core.arrays import Array, Floats32, Indices
from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi.scene.fusion.patch import GroundPatch, Sharpener, gather, mix, spread_of
from edgehsi.scene.fusion.substitution import decompose, reconstruct

_GREEN_RED_INFRARED_NM = np.array([550.0, 660.0, 830.0])
_NEAR_ENOUGH_NM = 50
# The paper leaves these open.
_REGION_SHARE = 0.05
_THRESHOLD = 1.5
_WAVELET = "db2"
_BAND_CHUNK = 4


def projection_wavelet(examples: Sequence[GroundPatch], bands: Bands) -> Sharpener:
    sharp = gather(examples, lambda patch: patch.down(patch.sharp))
    cube = gather(examples, lambda patch: patch.cube)
    in_cube, in_sharp = _feature_bands(cube, sharp, bands)
    distances = np.linalg.norm(sharp - _simulate(cube, sharp), axis=1)
    pure = [region[distances[region] <= np.median(distances[region])] for region in _regions(cube[:, in_cube])]
    spectra = np.column_stack([cube[pixels].mean(axis=0) for pixels in pure])
    unmixing = np.linalg.pinv(np.column_stack([sharp[pixels].mean(axis=0)[in_sharp] for pixels in pure]), 1e-4)

    def sharpen(patch: GroundPatch) -> Floats32:
        # Wavelets are linear, so the three shares are decomposed in place of every simulated band.
        shares = decompose(mix(unmixing, patch.sharp[in_sharp]), _WAVELET, patch)
        result = patch.up(patch.cube)
        for first in range(0, len(result), _BAND_CHUNK):
            some = slice(first, first + _BAND_CHUNK)
            real = decompose(result[some], _WAVELET, patch)
            details = [
                tuple(blend_details(one, mix(spectra[some], other)) for one, other in zip(*level, strict=True))
                for level in zip(real[1:], shares[1:], strict=True)
            ]
            approximation = blend_approximations(real[0], mix(spectra[some], shares[0]))
            result[some] = reconstruct([approximation, *details], _WAVELET, patch)
        return result

    return sharpen


def blend_approximations(real: Array, simulated: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = real / simulated
        share = real / (real + simulated)
    # A simulated value at or below zero is no radiance, and its ratio would choose it.
    share = np.where((ratio > _THRESHOLD) | (simulated <= 0), 1, np.where(ratio < 1 / _THRESHOLD, 0, share))
    return np.asarray(simulated + share * (real - simulated))


def blend_details(real: Array, simulated: Array) -> Array:
    """`(r real + simulated) / (r + 1)`, where r is the ratio of their activities."""
    own, other = (np.abs(np.gradient(each, axis=-2) * np.gradient(each, axis=-1)) for each in (real, simulated))
    return np.asarray(simulated + own / (own + other + np.float32(1e-30)) * (real - simulated))


def _feature_bands(cube: Array, sharp: Array, bands: Bands) -> tuple[Indices, Indices]:
    """Green, red and near infrared in the cube, and the three sharp bands that go with them most closely."""
    distances = np.abs(bands.positions[:, None] - _GREEN_RED_INFRARED_NM)
    if sharp.shape[1] < 3 or bands.wavelengths_nm is None or distances.min(axis=0).max() > _NEAR_ENOUGH_NM:
        raise InputError(
            f"projection-wavelet needs green, red and near infrared in both images, but the cube has {bands}, and the "
            f"sharp image has {sharp.shape[1]}. Give a multispectral image, or choose another --method."
        )
    in_cube = distances.argmin(axis=0)
    one, other = ((each - each.mean(axis=0)) / spread_of(each) for each in (cube[:, in_cube], sharp))
    return in_cube, optimize.linear_sum_assignment(one.T @ other, maximize=True)[1]


def _simulate(cube: Array, sharp: Array) -> Array:
    """The multispectral image from the cube. Few files state their responses, so these are fitted, never negative."""
    centred = cube - cube.mean(axis=0)
    level = sharp.mean(axis=0)
    basis, triangle = np.linalg.qr(centred)
    responses = [optimize.nnls(triangle, each, maxiter=50 * cube.shape[1])[0] for each in (sharp - level).T @ basis]
    return np.asarray(centred @ np.transpose(responses) + level)


def _regions(pixels: Array) -> list[Indices]:
    """Vegetation, water and soil: the greenest, the darkest in the infrared, and the brightest in red."""
    _, red, infrared = pixels.T
    greenness = (infrared - red) / np.maximum(np.abs(infrared + red), 1e-30)
    return [np.argsort(key)[: max(2, round(_REGION_SHARE * len(pixels)))] for key in (-greenness, infrared, -red)]
