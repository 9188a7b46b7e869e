"""Regression kriging: the cube's detail is learned from features of the sharp image, and what remains is interpolated.

Features are computed on the fine grid and averaged to the cube's pixels. Averaging is linear, so weights that fit there
hold on the fine grid too, and nothing but the two inputs is needed to learn them.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage, optimize

from edgehsi.core.arrays import Array, Floats32
from edgehsi.core.bands import Bands
from edgehsi.scene.fusion.patch import GroundPatch, add_mixture, detail, gather, kriged, mix, principal_axes, spread_of

_SECOND_ORDER = 0.25  # the prior size of every other weight, against those of the sharp bands themselves
_CURVED_COMPONENTS = 4  # of the sharp image, for the non-linear features
_CONTEXT_COMPONENTS = 3  # of the cube, to describe the ground cover
_CONTEXT_PIXELS = 0.7  # the Gaussian that smooths them, in pixels of the cube
_LOCAL_COMPONENTS = 8  # of the cube's detail, which get local gains
_LOCAL_PIXELS = 1.5  # the Gaussian over which a local gain is fitted, in pixels of the cube
_LOCAL_PRIOR = 2.0  # how strongly local gains are drawn to zero
_OWN_BLUR = 0.25  # the variance that is left to the result, in fine pixels squared
_MAX_BLUR_PIXELS = 2.0  # a standard deviation, in pixels of the cube
_MAX_EXAMPLE_PIXELS = 20_000


class RegressionKriging:
    """The sharpener of the method "best", which is fitted to example patches when it is made.

    The regression's targets are the principal components of the cube's detail. The result is the regression's
    prediction on the fine grid, plus what that leaves of the cube, enlarged by kriging.
    """

    def __init__(self, examples: Sequence[GroundPatch], bands: Bands) -> None:
        sharp = gather(examples, lambda patch: patch.down(patch.sharp))
        self._sharp = _Standardiser(sharp, np.eye(sharp.shape[1]))
        self._curved = _Standardiser.leading(sharp, _CURVED_COMPONENTS)
        self._context = _Standardiser.leading(gather(examples, lambda patch: patch.cube), _CONTEXT_COMPONENTS)

        targets = gather(examples, lambda patch: detail(patch.cube))
        spread = spread_of(targets)
        axes = principal_axes(np.cov(targets / spread, rowvar=False))
        self._to_components = axes / spread
        self._to_bands = (axes * spread).T
        targets = targets @ self._to_components.T
        self._blur = self._find_blur(examples, targets[:, :_CONTEXT_COMPONENTS])

        features = gather(examples, lambda patch: self._coarse_features(patch, self._fine_features(patch)))
        is_sharp_band = np.arange(features.shape[1]) < sharp.shape[1]
        prior = np.where(is_sharp_band, 1, _SECOND_ORDER)
        step = math.ceil(len(features) / _MAX_EXAMPLE_PIXELS)
        self._weights = ridge(features[::step] * prior, targets[::step]).T * prior
        self._usual_power = max(float(np.mean((features @ self._weights[0]) ** 2)), 1e-30)

    def __call__(self, patch: GroundPatch) -> Floats32:
        features = self._fine_features(patch)
        coarse = self._coarse_features(patch, features)
        # The coarse features end with brightness times context, so the fine ones need the same.
        brightness = self._beyond_cube(patch, features[: len(patch.sharp)].mean(axis=0, keepdims=True))
        features = np.concatenate([features, patch.up(self._context_of(patch)) * brightness])

        local = self._local_corrections(patch, coarse, features)
        features = np.concatenate([features, local])
        weights = np.hstack([self._to_bands @ self._weights, self._to_bands[:, : len(local)]])

        residual = patch.cube - mix(weights, patch.down(features, self._blur))
        result = patch.up(residual, kriged)
        add_mixture(result, weights, features)
        return result

    def _local_corrections(self, patch: GroundPatch, coarse_features: Array, fine_features: Array) -> Array:
        """Return a correction on the fine grid for each of the first few components.

        What the scene-wide weights miss nearby is put down to a local gain on the leading component.
        """
        weights = self._weights[:_LOCAL_COMPONENTS]
        predicted = mix(weights, coarse_features) * patch.has_both
        missed = mix(self._to_components[: len(predicted)], detail(patch.cube)) - predicted
        power = _local_mean(predicted[:1] ** 2) + _LOCAL_PRIOR * self._usual_power
        gains = _local_mean(missed * predicted[0]) / power
        leading = self._beyond_cube(patch, mix(weights[:1], fine_features))
        return np.asarray(patch.up(gains) * leading)

    def _fine_features(self, patch: GroundPatch) -> Array:
        """Compute the features of the sharp image on the fine grid, beginning with its standardised bands.

        Slopes let each band have its own small shift, curvatures its own blur, and products a bent response.
        """
        sharp = self._sharp(patch.sharp)
        curved = 2 * np.tanh(self._curved(patch.sharp) / 2)
        slopes = np.gradient(sharp, axis=(1, 2))
        curvatures = [ndimage.convolve1d(sharp, [1, -2, 1], axis) for axis in (1, 2)]
        products = [curved[: index + 1] * plane for index, plane in enumerate(curved)]
        return np.concatenate([sharp, *slopes, *curvatures, curved, *products])

    def _coarse_features(self, patch: GroundPatch, fine: Array) -> Array:
        """Compute the regression's inputs: the fine features' detail as the cube sees it, and brightness times context.

        The second part lets the colour of the detail depend on the ground cover.
        """
        feature_detail = detail(patch.down(fine, self._blur))
        brightness = feature_detail[: len(patch.sharp)].mean(axis=0)
        return np.concatenate([feature_detail, self._context_of(patch) * brightness])

    def _context_of(self, patch: GroundPatch) -> Array:
        """Describe the ground cover on the coarse grid, by the cube's leading components, bounded and smoothed."""
        bounded = np.tanh(self._context(patch.cube))
        return np.asarray(ndimage.gaussian_filter(bounded, (0, _CONTEXT_PIXELS, _CONTEXT_PIXELS)))

    def _beyond_cube(self, patch: GroundPatch, fine: Array) -> Array:
        """Return the part of planes on the fine grid that is too fine for the cube to show."""
        return np.asarray(fine - patch.up(patch.down(fine, self._blur), kriged))

    def _find_blur(self, examples: Sequence[GroundPatch], targets: Array) -> float:
        """Estimate how much more the cube's optics blur than its pixels alone, as a variance in fine pixels squared.

        The blur that is returned gets restored. Up to half a fine pixel is left in the result, as any sensor has it.
        """

        def misfit(deviation: float) -> float:
            blurred = gather(examples, lambda patch: detail(patch.down(self._sharp(patch.sharp), deviation**2)))
            fitted = blurred @ np.linalg.lstsq(blurred, targets)[0]
            return float(np.sum((targets - fitted) ** 2))

        ratio = examples[0].lines.ratio
        found = optimize.minimize_scalar(misfit, bounds=(0, _MAX_BLUR_PIXELS * ratio), options={"xatol": 0.02})
        return max(float(found.x) ** 2 - _OWN_BLUR * min(ratio - 1, 1), 0.0)


class _Standardiser:
    """Projects planes on directions in their standardised bands, to give mean 0 and variance 1 over given pixels."""

    def __init__(self, pixels: Array, axes: Array) -> None:
        axes = axes / spread_of(pixels)
        self._weights = axes / np.maximum((pixels @ axes.T).std(axis=0), 0.01)[:, None]
        self._mean = pixels.mean(axis=0).astype(np.float32)[:, None, None]

    @classmethod
    def leading(cls, pixels: Array, count: int) -> "_Standardiser":
        """Use up to `count` leading principal axes of (pixels, bands) as the directions."""
        return cls(pixels, principal_axes(np.cov(pixels / spread_of(pixels), rowvar=False))[:count])

    def __call__(self, planes: Array) -> Array:
        return mix(self._weights, planes - self._mean)


def ridge(features: Array, targets: Array) -> Array:
    """Fit ridge regressions from (pixels, features) to (pixels, targets), and return (features, targets) weights.

    Each target gets the penalty with its lowest leave-one-out error, or zero weights if no penalty does better.
    """
    left, singular, right = np.linalg.svd(features, full_matrices=False)
    projected = left.T @ targets
    weights = np.zeros((features.shape[1], targets.shape[1]))
    best_errors = np.mean(targets**2, axis=0)
    penalties = max(singular[0] ** 2, 1e-30) * np.logspace(-6, 1, 22)
    for penalty in penalties:
        shrinkage = singular**2 / (singular**2 + penalty)
        residuals = targets - (left * shrinkage) @ projected
        leverage = left**2 @ shrinkage
        errors = np.mean((residuals / (1 - leverage)[:, None]) ** 2, axis=0)

        better = errors < best_errors
        best_errors[better] = errors[better]
        weights[:, better] = right.T * (singular / (singular**2 + penalty)) @ projected[:, better]
    return weights


def _local_mean(planes: Array) -> Array:
    return np.asarray(ndimage.gaussian_filter(planes, (0, _LOCAL_PIXELS, _LOCAL_PIXELS)))
