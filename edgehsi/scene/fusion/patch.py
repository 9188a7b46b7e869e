"""A piece of ground on two grids: the cube's coarse one, and the fine one of the result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import ndimage

from edgehsi.core.arrays import Array, Floats32, Mask

_CORRELATION_PIXELS = 4 / 3  # of the cube
_BAND_CHUNK = 16
_FINE_ALIGNMENT = 16  # wavelets depend on where a patch begins, so all begin in step


@dataclass(frozen=True)
class Axis:
    """Coarse pixels, and the fine pixels that cover them. The two grids share their origin."""

    coarse: range
    fine: range
    ratio: float

    @classmethod
    def around(cls, coarse: range, ratio: float, fine_count: int) -> "Axis":
        first = math.floor(coarse.start * ratio) // _FINE_ALIGNMENT * _FINE_ALIGNMENT
        return cls(coarse, range(first, min(math.ceil(coarse.stop * ratio - 1e-6), fine_count)), ratio)

    @property
    def local(self) -> "Axis":
        """The same geometry near the origin, where that is exact, so that patches share their matrices."""
        if not self.ratio.is_integer():
            return self
        shift = self.coarse.start * int(self.ratio)
        return Axis(range(len(self.coarse)), range(self.fine.start - shift, self.fine.stop - shift), self.ratio)

    @property
    def centres(self) -> Array:
        """Of the fine pixels, as indices into the coarse ones."""
        return np.asarray((np.array(self.fine) + 0.5) / self.ratio - 0.5 - self.coarse.start)


@lru_cache(32)
def area_means(axis: Axis, blur: float = 0.0) -> Floats32:
    """Fine to coarse, after a Gaussian blur whose variance is given in fine pixels squared."""
    edges = np.array(axis.coarse)[:, None] * axis.ratio
    starts = np.array(axis.fine)
    shares = np.clip(np.minimum(edges + axis.ratio, starts + 1) - np.maximum(edges, starts), 0, None)
    passes = math.ceil(2 * blur)  # three taps at a time, since a sampled Gaussian is too narrow below a pixel
    for _ in range(passes):
        shares = ndimage.convolve1d(shares, np.array([0.5, passes / blur - 1, 0.5]), axis=1)
        shares /= shares.sum(axis=1, keepdims=True)
    return _matrix(shares / shares.sum(axis=1, keepdims=True))


@lru_cache(32)
def cubic(axis: Axis) -> Floats32:
    """Coarse to fine, by cubic splines."""
    count = len(axis.coarse)
    steps = np.diag([1 / axis.ratio, 1])
    offsets = [axis.centres[0], 0]
    return _matrix(ndimage.affine_transform(np.eye(count), steps, offsets, (len(axis.fine), count), mode="reflect"))


@lru_cache(32)
def kriged(axis: Axis) -> Floats32:
    """Coarse to fine, by area-to-point kriging with an exponential covariance. Area means are kept."""
    means = area_means(axis).astype(np.float64)
    covariance = np.exp(-np.abs(axis.centres[:, None] - axis.centres) / _CORRELATION_PIXELS) @ means.T
    # Where fine pixels straddle coarse ones, exactness would amplify noise.
    nugget = 0 if axis.ratio.is_integer() else 0.003
    inverse = np.linalg.inv(means @ covariance + nugget * np.eye(len(means)))
    weights = covariance @ inverse
    level = inverse.sum(axis=0)
    return _matrix(weights + np.outer(1 - weights.sum(axis=1), level / level.sum()))


def _matrix(weights: Array) -> Floats32:
    return np.where(np.abs(weights) < 1e-9, 0, weights).astype(np.float32)  # denormal products are slow


def separable(down_lines: Array, across: Array, planes: Array) -> Array:
    result = np.empty((len(planes), len(down_lines), len(across)), planes.dtype)
    for plane, out in zip(planes, result, strict=True):
        np.matmul(down_lines, plane @ across.T, out=out)
    return result


@dataclass(frozen=True, eq=False)
class GroundPatch:
    """Pixels without data hold their nearest neighbour's values, so that filters can run over them."""

    lines: Axis
    samples: Axis
    cube: Floats32
    has_cube: Mask
    sharp: Floats32
    has_sharp: Mask

    def up(self, coarse: Array, how: Callable[[Axis], Floats32] = cubic) -> Array:
        return separable(how(self.lines.local), how(self.samples.local), coarse)

    def down(self, fine: Array, blur: float = 0.0) -> Array:
        return separable(area_means(self.lines.local, blur), area_means(self.samples.local, blur), fine)

    def spread(self, coarse: Mask) -> Mask:
        """Each fine pixel takes the value of the coarse one that it lies in."""
        rows, columns = (
            np.clip(np.floor(axis.centres + 0.5).astype(int), 0, len(axis.coarse) - 1)
            for axis in (self.lines, self.samples)
        )
        return np.asarray(coarse[np.ix_(rows, columns)])

    @property
    def has_both(self) -> Mask:
        """On the coarse grid."""
        return np.asarray(self.has_cube & (self.down(self.has_sharp[None].astype(np.float32))[0] > 0.99))


Sharpener = Callable[[GroundPatch], Floats32]


def filled(planes: Floats32) -> tuple[Floats32, Mask]:
    """Without gaps, and where the data are. Zero in every band is the fill of map-projected products."""
    has_data = np.asarray(np.isfinite(planes).all(axis=0) & planes.any(axis=0))
    if not has_data.any():
        return np.zeros_like(planes), has_data
    if not has_data.all():
        rows, columns = ndimage.distance_transform_edt(~has_data, return_distances=False, return_indices=True)
        planes[:, ~has_data] = planes[:, rows[~has_data], columns[~has_data]]
    return planes, has_data


def mix(weights: Array, planes: Array) -> Array:
    """(new, old) weights, applied to each pixel."""
    return np.tensordot(weights.astype(np.float32), planes, 1)


def add_mixture(result: Array, weights: Array, planes: Array) -> None:
    """`result += mix(...)` a few bands at a time, since fresh memory for them all costs more than the arithmetic."""
    for first in range(0, len(result), _BAND_CHUNK):
        result[first : first + _BAND_CHUNK] += mix(weights[first : first + _BAND_CHUNK], planes)


def detail(planes: Array) -> Array:
    """What is finer than about three pixels."""
    return np.asarray(planes - ndimage.gaussian_filter(planes, (0, 1, 1)))


def gather(patches: Sequence[GroundPatch], coarse_planes: Callable[[GroundPatch], Array]) -> Array:
    """(pixels, planes) wherever both images have data."""
    return np.concatenate([coarse_planes(patch)[:, patch.has_both].T for patch in patches], dtype=np.float64)


def spread_of(pixels: Array) -> Array:
    """Each column's standard deviation, but never 0."""
    deviation = pixels.std(axis=0)
    return np.where(deviation > 0, np.maximum(deviation, 1e-4 * deviation.max()), 1.0)


def principal_axes(covariance: Array) -> Array:
    """As rows, the strongest first, each pointing towards brightness."""
    axes = np.linalg.eigh(np.atleast_2d(covariance))[1].T[::-1]
    return np.asarray(axes * np.where(axes.sum(axis=1, keepdims=True) < 0, -1, 1))
