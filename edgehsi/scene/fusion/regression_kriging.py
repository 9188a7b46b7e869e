"""Regression kriging: the cube's detail is learned from features of the sharp image, and what remains is interpolated.

Features are computed on the fine grid and averaged to the cube's pixels. Averaging is linear, so weights that fit there
hold on the fine grid too, and nothing but the two inputs is needed to learn them.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, optimize

from edgehsi.core.arrays import Array, Floats32
from edgehsi.core.bands import Bands
from edgehsi.scene.fusion.patch import GroundPatch, add_mixture, detail, gather, kriged, mix, principal_axes, spread_of

_SECOND_ORDER = 0.25  # the prior size of every other weight, against those of the sharp bands themselves
_CURVED_COMPONENTS = 4
_CONTEXT_COMPONENTS = 3
_LOCAL_COMPONENTS = 8
_LOCAL_PIXELS = 1.5
_LOCAL_PRIOR = 2.0
_OWN_BLUR = 0.25
_MAX_BLUR_PIXELS = 2.0
_MAX_EXAMPLE_PIXELS = 20_000


class RegressionKriging:
    def __init__(self, examples: Sequence[GroundPatch], bands: Bands) -> None:
        sharp = gather(examples, lambda patch: patch.down(patch.sharp))
        self._sharp = _Standardiser(sharp, np.eye(sharp.shape[1]))
        self._curved = _Standardiser.leading(sharp, _CURVED_COMPONENTS)
        self._context = _Standardiser.leading(gather(examples, lambda patch: patch.cube), _CONTEXT_COMPONENTS)

        wanted = gather(examples, lambda patch: detail(patch.cube))
        spread = spread_of(wanted)
        axes = principal_axes(np.cov(wanted / spread, rowvar=False))
        self._to_components = axes / spread
        self._to_bands = (axes * spread).T
        wanted = wanted @ self._to_components.T
        self._blur = self._find_blur(examples, wanted[:, :_CONTEXT_COMPONENTS])

        known = gather(examples, lambda patch: self._coarse_features(patch, self._fine_features(patch)))
        prior = np.where(np.arange(known.shape[1]) < sharp.shape[1], 1, _SECOND_ORDER)
        step = -(-len(known) // _MAX_EXAMPLE_PIXELS)
        self._weights = ridge(known[::step] * prior, wanted[::step]).T * prior
        self._usual_power = max(float(np.mean((known @ self._weights[0]) ** 2)), 1e-30)

    def __call__(self, patch: GroundPatch) -> Floats32:
        features = self._fine_features(patch)
        coarse = self._coarse_features(patch, features)
        brightness = self._beyond_cube(patch, features[: len(patch.sharp)].mean(axis=0, keepdims=True))
        features = np.concatenate([features, patch.up(self._context_of(patch)) * brightness])

        # What the scene-wide weights miss nearby is put down to a local gain on the leading component.
        local_weights = self._weights[:_LOCAL_COMPONENTS]
        predicted = mix(local_weights, coarse) * patch.has_both
        missed = mix(self._to_components[: len(predicted)], detail(patch.cube)) - predicted
        gains = _nearby(missed * predicted[0]) / (_nearby(predicted[:1] ** 2) + _LOCAL_PRIOR * self._usual_power)
        local = patch.up(gains) * self._beyond_cube(patch, mix(local_weights[:1], features))

        features = np.concatenate([features, local])
        weights = np.hstack([self._to_bands @ self._weights, self._to_bands[:, : len(local)]])
        result = patch.up(patch.cube - mix(weights, patch.down(features, self._blur)), kriged)
        add_mixture(result, weights, features)
        return result

    def _fine_features(self, patch: GroundPatch) -> Array:
        """Slopes let each band have its own small shift, curvatures its own blur, and products a bent response."""
        sharp = self._sharp(patch.sharp)
        curved = 2 * np.tanh(self._curved(patch.sharp) / 2)
        slopes = np.gradient(sharp, axis=(1, 2))
        curvatures = [ndimage.convolve1d(sharp, [1, -2, 1], axis) for axis in (1, 2)]
        products = [curved[: at + 1] * plane for at, plane in enumerate(curved)]
        return np.concatenate([sharp, *slopes, *curvatures, curved, *products])

    def _coarse_features(self, patch: GroundPatch, fine: Array) -> Array:
        """Their detail as the cube sees it, and brightness times context, which lets its colour depend on the cover."""
        seen = detail(patch.down(fine, self._blur))
        return np.concatenate([seen, self._context_of(patch) * seen[: len(patch.sharp)].mean(axis=0)])

    def _context_of(self, patch: GroundPatch) -> Array:
        return np.asarray(ndimage.gaussian_filter(np.tanh(self._context(patch.cube)), (0, 0.7, 0.7)))

    def _beyond_cube(self, patch: GroundPatch, fine: Array) -> Array:
        return np.asarray(fine - patch.up(patch.down(fine, self._blur), kriged))

    def _find_blur(self, examples: Sequence[GroundPatch], wanted: Array) -> float:
        """How much more the cube's optics blur than its pixels alone, as a variance in fine pixels.

        This much is restored. Up to half a fine pixel of it is left to the result, as any sensor would have it.
        """

        def misfit(deviation: float) -> float:
            known = gather(examples, lambda patch: detail(patch.down(self._sharp(patch.sharp), deviation**2)))
            return float(np.sum((wanted - known @ np.linalg.lstsq(known, wanted)[0]) ** 2))

        ratio = examples[0].lines.ratio
        found = optimize.minimize_scalar(misfit, bounds=(0, _MAX_BLUR_PIXELS * ratio), options={"xatol": 0.02})
        return max(float(found.x) ** 2 - _OWN_BLUR * min(ratio - 1, 1), 0.0)


class _Standardiser:
    """Directions in the standardised bands, scaled to unit variance."""

    def __init__(self, pixels: Array, axes: Array) -> None:
        axes = axes / spread_of(pixels)
        self._weights = axes / np.maximum((pixels @ axes.T).std(axis=0), 0.01)[:, None]
        self._mean = pixels.mean(axis=0).astype(np.float32)[:, None, None]

    @classmethod
    def leading(cls, pixels: Array, count: int) -> "_Standardiser":
        return cls(pixels, principal_axes(np.cov(pixels / spread_of(pixels), rowvar=False))[:count])

    def __call__(self, planes: Array) -> Array:
        return mix(self._weights, planes - self._mean)


def ridge(known: Array, wanted: Array) -> Array:
    """(features, targets) weights. Each target gets the penalty with its lowest leave-one-out error."""
    left, sizes, right = np.linalg.svd(known, full_matrices=False)
    projected = left.T @ wanted
    weights = np.zeros((known.shape[1], wanted.shape[1]))
    least = np.mean(wanted**2, axis=0)
    for penalty in max(sizes[0] ** 2, 1e-30) * np.logspace(-6, 1, 22):
        kept = sizes**2 / (sizes**2 + penalty)
        errors = np.mean(((wanted - (left * kept) @ projected) / (1 - left**2 @ kept)[:, None]) ** 2, axis=0)
        better = errors < least
        least[better], weights[:, better] = (
            errors[better],
            right.T * (sizes / (sizes**2 + penalty)) @ projected[:, better],
        )
    return weights


def _nearby(planes: Array) -> Array:
    return np.asarray(ndimage.gaussian_filter(planes, (0, _LOCAL_PIXELS, _LOCAL_PIXELS)))
