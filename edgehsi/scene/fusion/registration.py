"""Sub-pixel registration of the sharp image to the cube.

The sharp image is in place when its detail, averaged to the cube's pixels, is best explained as a mixture of the
cube's bands. That needs no spectral responses, and holds where the two sensors see contrast reversed.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import signal

from edgehsi.core.arrays import Array, Floats
from edgehsi.core.errors import InputError
from edgehsi.scene.fusion.pair import MAX_SHIFT_PIXELS, Pair
from edgehsi.scene.fusion.patch import Axis, GroundPatch, detail, mix, principal_axes, spread_of

log = logging.getLogger(__name__)

_MAX_COMPONENTS = 10
_PIXELS_PER_COMPONENT = 40
_MIN_MATCH = 0.25

# How many of the warp's columns are fitted.
_SHIFT_TERMS = 1
_AFFINE_TERMS = 3

_MAX_STEPS = 20
_MAX_STEP_PIXELS = 0.5  # here and below, pixels are those of the cube
_SETTLED_PIXELS = 0.005

# The residual is measured in about this many small areas, of about this size.
_CHECKS = 24
_CHECK_PIXELS = 24
_MIN_CHECK_FULLNESS = 0.8
_MAX_RESIDUAL_PIXELS = 0.5


@dataclass(frozen=True)
class Registration:
    """What registration found. Distances are in pixels of the cube."""

    shift: tuple[float, float]
    """How much further down and to the right the sharp image showed the middle of the scene."""
    residual: float
    """The root mean square of the shifts that remain in small areas."""
    match: float
    """The share of the sharp image's detail that the cube explains."""


class _Equations(NamedTuple):
    """One area's normal equations for a Gauss-Newton step, `matrix @ step = vector`, and its match before the step."""

    matrix: Floats
    vector: Floats
    match: float
    pixels: int


class _Area:
    """A patch made ready for matching.

    Its guides are the leading principal components of the cube's detail. They stand in for the cube's bands as what
    the sharp image's detail should be a mixture of.
    """

    def __init__(self, pair: Pair, patch: GroundPatch) -> None:
        self._pair = pair
        self._patch = patch
        cube_detail = detail(patch.cube)
        pixels = cube_detail[:, patch.has_cube].T
        spread = spread_of(pixels)
        count = int(np.clip(len(pixels) // _PIXELS_PER_COMPONENT, 1, _MAX_COMPONENTS))
        axes = principal_axes(np.cov(pixels / spread, rowvar=False))[:count]
        guides = mix(axes / spread, cube_detail)
        self._guides = guides * patch.has_cube / spread_of(guides[:, patch.has_cube].T)[:, None, None]

    def whole_pixel_scores(self, reach: Sequence[int]) -> Array:
        """Score how well the two images agree at each shift from -reach to reach, down and across."""
        sharp = detail(self._patch.down(self._patch.sharp)) * self._patch.has_both
        brightness = mix(1 / spread_of(sharp[:, self._patch.has_both].T), sharp)
        padded = np.pad(brightness, [(each, each) for each in reach])
        return np.asarray(sum(signal.correlate(padded, guide, "valid", "fft") ** 2 for guide in self._guides))

    def equations(self, warp: Floats, terms: int) -> _Equations:
        """Linearise the misfit around a warp, in its first `terms` columns. Too few pixels with data give zeros."""
        patch = self._patch
        sharp, has_sharp = self._pair.sharp(patch.lines.fine, patch.samples.fine, warp)
        used = patch.has_cube & patch.mask_down(has_sharp)
        if used.sum() <= 2 * len(self._guides):
            return _Equations(np.zeros((2 * terms, 2 * terms)), np.zeros(2 * terms), 0.0, 0)

        basis = np.linalg.qr(self._guides[:, used].T.astype(np.float64))[0]
        sharp_detail = detail(patch.down(sharp))[:, used].T
        spread = spread_of(sharp_detail)

        def unexplained(pixels: Array) -> Array:
            return np.asarray((pixels - basis @ (basis.T @ pixels)) / spread).ravel()

        # An entry of the warp changes the image by its gradient in that row's direction, times that column's factor.
        line = _scaled_positions(patch.lines, self._pair.fine_size[0])
        sample = _scaled_positions(patch.samples, self._pair.fine_size[1])
        factors = (np.ones(1, np.float32), line[:, None], sample)[:terms]
        derivatives = []
        for gradient in np.array(np.gradient(sharp, axis=(1, 2))):
            for factor in factors:
                change = detail(patch.down(gradient * factor))[:, used].T
                derivatives.append(unexplained(change))
        jacobian = np.array(derivatives)

        misfit = unexplained(sharp_detail)
        match = 0.0
        if sharp_detail.any():
            explained_by_chance = len(self._guides) / used.sum()
            match = 1 - float(np.mean(misfit**2)) / (1 - explained_by_chance)
        return _Equations(jacobian @ jacobian.T, -jacobian @ misfit, match, int(used.sum()))


def _scaled_positions(axis: Axis, fine_count: int) -> Array:
    """Return the centres of an axis's fine pixels, on a scale that runs from -1 to 1 over the whole result."""
    return np.asarray(2 * (np.array(axis.fine, np.float32) + 0.5) / fine_count - 1)


def register(pair: Pair) -> Registration:
    """Align the sharp image with the cube by setting `pair.warp`, and return what was found.

    A search over whole pixels is refined first as a shift, and then as an affine map. Raises InputError if the two do
    not match, and warns if they stay more than half a pixel apart.
    """
    patches = pair.examples()
    areas = [_Area(pair, patch) for patch in patches]
    reach = [min(MAX_SHIFT_PIXELS, count // 4) for count in pair.size]
    scores = np.sum([area.whole_pixel_scores(reach) for area in areas], axis=0)
    best_shift = np.array(np.unravel_index(scores.argmax(), scores.shape)) - reach

    warp = np.zeros((2, 3))
    warp[:, 0] = best_shift * pair.ratio
    for terms in (_SHIFT_TERMS, _AFFINE_TERMS):
        warp, match, _ = _refine(areas, warp, terms, pair.ratio)
    if match < _MIN_MATCH:
        raise InputError(
            f"{pair.name} do not seem to overlap: within a shift of {max(reach)} pixels, the cube explains only "
            f"{max(match, 0):.0%} of the other's detail. Give two images of the same ground. If they are, and are "
            "registered already, give --no-register."
        )
    pair.warp = warp

    residual = _residual(pair, patches)
    if residual > _MAX_RESIDUAL_PIXELS:
        log.warning(
            "%s are still %.2f pixels apart after registration, which is more than half a pixel, so edges will show "
            "double. Orthorectify both, or fuse a smaller area.",
            pair.name,
            residual,
        )
    down, across = warp[:, 0] / pair.ratio
    return Registration((float(down), float(across)), residual, match)


def _refine(
    areas: Sequence[_Area], start: Floats, terms: int, ratio: tuple[float, float]
) -> tuple[Floats, float, float]:
    """Improve the first `terms` columns of a warp by damped Gauss-Newton steps.

    Returns the new warp, its match, and how firmly the data fix it, which is the normal matrix's smallest eigenvalue.
    """
    warp = start.copy()
    last_size = np.inf
    damping = 1.0
    for _ in range(_MAX_STEPS):
        equations = [area.equations(warp, terms) for area in areas]
        matrix = np.sum([each.matrix for each in equations], axis=0)
        vector = np.sum([each.vector for each in equations], axis=0)
        step = np.linalg.lstsq(matrix, vector, rcond=1e-3)[0].reshape(2, terms)
        size = float(np.abs(step).max() / max(ratio))
        if size < _SETTLED_PIXELS:
            break
        if size > last_size:
            damping /= 2
        last_size = size
        warp[:, :terms] += damping * step * min(1, _MAX_STEP_PIXELS / size)

    matches = [each.match for each in equations]
    pixels = [each.pixels for each in equations]
    match = float(np.dot(matches, pixels) / max(sum(pixels), 1))
    firmness = float(np.linalg.eigvalsh(matrix)[0])
    return warp, match, firmness


def _residual(pair: Pair, patches: Sequence[GroundPatch]) -> float:
    """Return the root mean square of the further shifts that small areas would need, in pixels of the cube.

    Areas count by how much texture they have, since open water fits any shift.
    """
    parts = [part for patch in patches for part in _small_parts(pair, patch)]
    checked = parts[:: max(1, len(parts) // _CHECKS)] or patches
    squared_shifts = []
    weights = []
    for part in checked:
        warp, match, firmness = _refine([_Area(pair, part)], pair.warp, _SHIFT_TERMS, pair.ratio)
        shift = (warp - pair.warp)[:, 0] / pair.ratio
        squared_shifts.append(np.sum(shift**2))
        weights.append(max(firmness * match, 0) ** 2 + 1e-30)
    return float(np.sqrt(np.average(squared_shifts, weights=weights)))


def _small_parts(pair: Pair, patch: GroundPatch) -> list[GroundPatch]:
    """Cut a patch into small ones under the pair's present warp, leaving out those in which the cube has large gaps."""
    height, width = patch.has_cube.shape
    parts = []
    for rows in _check_slices(height):
        for columns in _check_slices(width):
            has_cube = patch.has_cube[rows, columns]
            if has_cube.mean() > _MIN_CHECK_FULLNESS:
                down, across = pair.axes(patch.lines.coarse[rows], patch.samples.coarse[columns])
                sharp, has_sharp = pair.sharp(down.fine, across.fine, pair.warp)
                parts.append(GroundPatch(down, across, patch.cube[:, rows, columns], has_cube, sharp, has_sharp))
    return parts


def _check_slices(count: int) -> list[slice]:
    """Divide `count` pixels into nearly equal slices of at least _CHECK_PIXELS, or one slice if they are fewer."""
    groups = np.array_split(np.arange(count), max(1, count // _CHECK_PIXELS))
    return [slice(group[0], group[-1] + 1) for group in groups]
