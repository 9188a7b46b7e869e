"""A piece of ground on two grids: the cube's coarse one, and the fine one of the result.

Resampling between the grids is separable, so it takes one small matrix for each axis. The matrices are cached and
shared, and must not be changed. The array functions that the fusion methods have in common are here too.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import ndimage

from edgehsi.core.arrays import Array, Floats32, Mask

_CORRELATION_PIXELS = 4 / 3  # the range of kriging's covariance, in pixels of the cube
_NUGGET = 0.003
_MIN_WEIGHT = 1e-9
_MIN_COVERED_SHARE = 0.99
_BAND_CHUNK = 16
_FINE_ALIGNMENT = 16  # wavelets depend on where a patch begins, so all begin in step


@dataclass(frozen=True)
class Axis:
    """One direction of a patch: its coarse pixels, and the fine pixels that cover them. The grids share an origin."""

    coarse: range
    fine: range
    ratio: float
    """The number of fine pixels to a coarse one, which need not be whole."""

    @classmethod
    def around(cls, coarse: range, ratio: float, fine_count: int) -> "Axis":
        """Find the fine pixels, of `fine_count` in all, that cover `coarse`. They may begin early, to be aligned."""
        first = math.floor(coarse.start * ratio) // _FINE_ALIGNMENT * _FINE_ALIGNMENT
        stop = min(math.ceil(coarse.stop * ratio - 1e-6), fine_count)
        return cls(coarse, range(first, stop), ratio)

    @property
    def local(self) -> "Axis":
        """The same geometry near the origin, where that is exact, so that patches share their matrices."""
        if not self.ratio.is_integer():
            return self
        shift = self.coarse.start * int(self.ratio)
        return Axis(range(len(self.coarse)), range(self.fine.start - shift, self.fine.stop - shift), self.ratio)

    @property
    def centres(self) -> Array:
        """The centres of the fine pixels, as fractional indices into this axis's coarse pixels."""
        return np.asarray((np.array(self.fine) + 0.5) / self.ratio - 0.5 - self.coarse.start)


@lru_cache(32)
def area_means(axis: Axis, blur: float = 0.0) -> Floats32:
    """Return the (coarse, fine) matrix that averages the fine pixels over each coarse one.

    It first applies a Gaussian blur, whose variance `blur` is in fine pixels squared.
    """
    coarse_starts = np.array(axis.coarse)[:, None] * axis.ratio
    fine_starts = np.array(axis.fine)
    overlap_starts = np.maximum(coarse_starts, fine_starts)
    overlap_stops = np.minimum(coarse_starts + axis.ratio, fine_starts + 1)
    shares = np.clip(overlap_stops - overlap_starts, 0, None)

    passes = math.ceil(2 * blur)  # three taps at a time, since a sampled Gaussian is too narrow below a pixel
    for _ in range(passes):
        shares = ndimage.convolve1d(shares, np.array([0.5, passes / blur - 1, 0.5]), axis=1)
        shares /= shares.sum(axis=1, keepdims=True)
    return _matrix(shares / shares.sum(axis=1, keepdims=True))


@lru_cache(32)
def cubic(axis: Axis) -> Floats32:
    """Return the (fine, coarse) matrix that enlarges by cubic splines."""
    count = len(axis.coarse)
    steps = np.diag([1 / axis.ratio, 1])
    offsets = [axis.centres[0], 0]
    return _matrix(ndimage.affine_transform(np.eye(count), steps, offsets, (len(axis.fine), count), mode="reflect"))


@lru_cache(32)
def kriged(axis: Axis) -> Floats32:
    """Return the (fine, coarse) matrix that enlarges by area-to-point kriging, which keeps the area means.

    The covariance is exponential.
    """
    means = area_means(axis).astype(np.float64)
    distances = np.abs(axis.centres[:, None] - axis.centres)
    covariance = np.exp(-distances / _CORRELATION_PIXELS) @ means.T
    # Where fine pixels straddle coarse ones, exactness would amplify noise.
    nugget = 0 if axis.ratio.is_integer() else _NUGGET
    inverse = np.linalg.inv(means @ covariance + nugget * np.eye(len(means)))
    weights = covariance @ inverse

    # What a row's weights lack of 1 goes to the estimate of the mean level, as in ordinary kriging.
    level = inverse.sum(axis=0)
    return _matrix(weights + np.outer(1 - weights.sum(axis=1), level / level.sum()))


def _matrix(weights: Array) -> Floats32:
    """Convert weights to float32, and set the tiny ones to zero, because denormal products are slow."""
    return np.where(np.abs(weights) < _MIN_WEIGHT, 0, weights).astype(np.float32)


def separable(down_lines: Array, across: Array, planes: Array) -> Array:
    """Resample each plane with one (new, old) matrix down its lines, and another across its samples."""
    result = np.empty((len(planes), len(down_lines), len(across)), planes.dtype)
    for plane, out in zip(planes, result, strict=True):
        np.matmul(down_lines, plane @ across.T, out=out)
    return result


@dataclass(frozen=True, eq=False)
class GroundPatch:
    """A rectangle of ground, as the cube shows it on the coarse grid and the sharp image on the fine one.

    `has_cube` and `has_sharp` mark the pixels with data, each on its own grid. The others hold their nearest
    neighbour's values, so that filters can run over them.
    """

    lines: Axis
    samples: Axis
    cube: Floats32
    has_cube: Mask
    sharp: Floats32
    has_sharp: Mask

    def up(self, coarse: Array, how: Callable[[Axis], Floats32] = cubic) -> Array:
        """Enlarge planes from the coarse grid to the fine one. `how` gives the matrix for an axis."""
        return separable(how(self.lines.local), how(self.samples.local), coarse)

    def down(self, fine: Array, blur: float = 0.0) -> Array:
        """Average planes from the fine grid to the coarse one, with a `blur` as in `area_means`."""
        return separable(area_means(self.lines.local, blur), area_means(self.samples.local, blur), fine)

    def mask_up(self, coarse: Mask) -> Mask:
        """Enlarge a mask to the fine grid. Each fine pixel takes the value of the coarse one that it lies in."""
        rows = _enclosing_pixels(self.lines)
        columns = _enclosing_pixels(self.samples)
        return np.asarray(coarse[np.ix_(rows, columns)])

    def mask_down(self, fine: Mask) -> Mask:
        """Reduce a mask to the coarse grid. A coarse pixel is set if the mask covers practically all of it."""
        covered_share = self.down(fine[None].astype(np.float32))[0]
        return np.asarray(covered_share > _MIN_COVERED_SHARE)

    @property
    def has_both(self) -> Mask:
        """The coarse pixels in which both images have data."""
        return np.asarray(self.has_cube & self.mask_down(self.has_sharp))


def _enclosing_pixels(axis: Axis) -> Array:
    """Return the index of the coarse pixel that holds each fine pixel's centre, or else of the nearest."""
    return np.asarray(np.clip(np.floor(axis.centres + 0.5).astype(int), 0, len(axis.coarse) - 1))


Sharpener = Callable[[GroundPatch], Floats32]
"""A fitted method. It returns a patch's cube on the fine grid, in a new array that the caller may change."""


def fill_gaps(planes: Floats32) -> tuple[Floats32, Mask]:
    """Give each pixel without data the values of the nearest that has some. `planes` may be changed in place.

    Returns the filled planes, and a mask of the pixels that had data. A pixel has none if any band is not finite, or
    if all are zero, which is the fill of map-projected products. If no pixel has data, the result is zero.
    """
    has_data = np.asarray(np.isfinite(planes).all(axis=0) & planes.any(axis=0))
    if not has_data.any():
        return np.zeros_like(planes), has_data
    if not has_data.all():
        rows, columns = ndimage.distance_transform_edt(~has_data, return_distances=False, return_indices=True)
        planes[:, ~has_data] = planes[:, rows[~has_data], columns[~has_data]]
    return planes, has_data


def mix(weights: Array, planes: Array) -> Array:
    """Return linear combinations of the planes, one for each row of the (new, old) weights."""
    return np.tensordot(weights.astype(np.float32), planes, 1)


def add_mixture(result: Array, weights: Array, planes: Array) -> None:
    """Do `result += mix(...)` a few bands at a time, since fresh memory for them all costs more than the arithmetic."""
    for first in range(0, len(result), _BAND_CHUNK):
        result[first : first + _BAND_CHUNK] += mix(weights[first : first + _BAND_CHUNK], planes)


def detail(planes: Array) -> Array:
    """High-pass filter each plane, keeping what is finer than about three pixels."""
    return np.asarray(planes - ndimage.gaussian_filter(planes, (0, 1, 1)))


def gather(patches: Sequence[GroundPatch], coarse_planes: Callable[[GroundPatch], Array]) -> Array:
    """Compute planes on each patch's coarse grid, and return them as (pixels, planes) where both images have data."""
    return np.concatenate([coarse_planes(patch)[:, patch.has_both].T for patch in patches], dtype=np.float64)


def spread_of(pixels: Array) -> Array:
    """Return each column's standard deviation, raised where it is zero or tiny, so that it is safe to divide by."""
    deviation = pixels.std(axis=0)
    return np.where(deviation > 0, np.maximum(deviation, 1e-4 * deviation.max()), 1.0)


def principal_axes(covariance: Array) -> Array:
    """Return a covariance's eigenvectors as rows, the strongest first, each signed to point towards brightness."""
    axes = np.linalg.eigh(np.atleast_2d(covariance)).eigenvectors.T[::-1]
    return np.asarray(axes * np.where(axes.sum(axis=1, keepdims=True) < 0, -1, 1))
