"""Sub-pixel registration of the sharp image to the cube.

The sharp image is in place when its detail, averaged to the cube's pixels, is best explained as a mixture of the
cube's bands. That needs no spectral responses, and holds where the two sensors see contrast reversed.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal

from edgehsi.core.arrays import Array, Floats, Mask
from edgehsi.core.errors import InputError
from edgehsi.scene.fusion.pair import MAX_SHIFT_PIXELS, Pair
from edgehsi.scene.fusion.patch import Axis, GroundPatch, detail, mix, principal_axes, spread_of

log = logging.getLogger(__name__)

_COMPONENTS = 10
_PIXELS_A_COMPONENT = 40
_MIN_MATCH = 0.25
_MAX_STEPS = 20
_SETTLED_PIXELS = 0.005
_CHECK_PIXELS = 24
_CHECKS = 24


@dataclass(frozen=True)
class Registration:
    """In pixels of the cube."""

    shift: tuple[float, float]
    """How much further down and to the right the sharp image showed the middle of the scene."""
    residual: float
    """The root mean square of the shifts that remain in small areas."""
    match: float
    """The share of the sharp image's detail that the cube explains."""


class _Area:
    def __init__(self, pair: Pair, patch: GroundPatch) -> None:
        self._pair = pair
        self._patch = patch
        self._has_cube = patch.has_cube
        bands = detail(patch.cube)
        pixels = bands[:, patch.has_cube].T
        spread = spread_of(pixels)
        count = int(np.clip(len(pixels) // _PIXELS_A_COMPONENT, 1, _COMPONENTS))
        guides = mix(principal_axes(np.cov(pixels / spread, rowvar=False))[:count] / spread, bands)
        self._guides = guides * patch.has_cube / spread_of(guides[:, patch.has_cube].T)[:, None, None]

    def whole_pixel_scores(self, reach: Sequence[int]) -> Array:
        """How well the two agree at each shift from -reach to reach."""
        sharp = detail(self._patch.down(self._patch.sharp)) * self._patch.has_both
        brightness = mix(1 / spread_of(sharp[:, self._patch.has_both].T), sharp)
        padded = np.pad(brightness, [(each, each) for each in reach])
        return np.asarray(sum(signal.correlate(padded, guide, "valid", "fft") ** 2 for guide in self._guides))

    def equations(self, warp: Floats, terms: int) -> tuple[Floats, Floats, float, int]:
        """Gauss-Newton's normal equations for the first columns of the warp, the match, and its pixels."""
        patch = self._patch
        sharp, has_sharp = self._pair.sharp(patch.lines.fine, patch.samples.fine, warp)
        used: Mask = self._has_cube & (patch.down(has_sharp[None].astype(np.float32))[0] > 0.99)
        if used.sum() <= 2 * len(self._guides):
            return np.zeros((2 * terms, 2 * terms)), np.zeros(2 * terms), 0.0, 0
        basis = np.linalg.qr(self._guides[:, used].T.astype(np.float64))[0]
        seen = detail(patch.down(sharp))[:, used].T
        spread = spread_of(seen)

        def unexplained(pixels: Array) -> Array:
            return np.asarray((pixels - basis @ (basis.T @ pixels)) / spread).ravel()

        line, sample = (
            (2 * (np.array(axis.fine, np.float32) + 0.5) / count - 1)
            for axis, count in zip((patch.lines, patch.samples), self._pair.fine_size, strict=True)
        )
        slopes = np.array(
            [
                unexplained(detail(patch.down(slope * term))[:, used].T)
                for slope in np.array(np.gradient(sharp, axis=(1, 2)))
                for term in (np.ones(1, np.float32), line[:, None], sample)[:terms]
            ]
        )
        misfit = unexplained(seen)
        chance = len(self._guides) / used.sum()
        match = 1 - float(np.mean(misfit**2)) / (1 - chance) if seen.any() else 0.0
        return slopes @ slopes.T, -slopes @ misfit, match, int(used.sum())


def register(pair: Pair) -> Registration:
    """Sets `pair.warp`: a search over whole pixels, then a shift, then an affine map."""
    patches = pair.examples()
    areas = [_Area(pair, patch) for patch in patches]
    reach = [min(MAX_SHIFT_PIXELS, count // 4) for count in pair.size]
    scores = np.sum([area.whole_pixel_scores(reach) for area in areas], axis=0)
    warp = np.zeros((2, 3))
    warp[:, 0] = (np.array(np.unravel_index(scores.argmax(), scores.shape)) - reach) * pair.ratio
    for terms in (1, 3):
        warp, match, _ = _refine(areas, warp, terms, pair.ratio)
    if match < _MIN_MATCH:
        raise InputError(
            f"{pair.name} do not seem to overlap: within a shift of {max(reach)} pixels, the cube explains only "
            f"{max(match, 0):.0%} of the other's detail. Give two images of the same ground. If they are, and are "
            "registered already, give --no-register."
        )
    pair.warp = warp
    residual = _residual(pair, patches)
    if residual > 0.5:
        log.warning(
            "%s are still %.2f pixels apart after registration, which is more than half a pixel, so edges will show "
            "double. Orthorectify both, or fuse a smaller area.",
            *(pair.name, residual),
        )
    down, across = warp[:, 0] / pair.ratio
    return Registration((float(down), float(across)), residual, match)


def _refine(
    areas: Sequence[_Area], start: Floats, terms: int, ratio: tuple[float, float]
) -> tuple[Floats, float, float]:
    """The warp, its match, and how firmly the data fix it."""
    warp = start.copy()
    last_size = np.inf
    pace = 1.0
    for _ in range(_MAX_STEPS):
        matrices, vectors, matches, counts = zip(*(area.equations(warp, terms) for area in areas), strict=True)
        matrix = np.sum(matrices, axis=0)
        step = np.linalg.lstsq(matrix, np.sum(vectors, axis=0), rcond=1e-3)[0].reshape(2, terms)
        size = float(np.abs(step).max() / max(ratio))
        if size < _SETTLED_PIXELS:
            break
        pace = pace / 2 if size > last_size else pace
        last_size = size
        warp[:, :terms] += pace * step * min(1, 0.5 / size)
    return warp, float(np.dot(matches, counts) / max(sum(counts), 1)), float(np.linalg.eigvalsh(matrix)[0])


def _residual(pair: Pair, patches: Sequence[GroundPatch]) -> float:
    """Areas count by how much texture they have, since open water fits any shift."""
    parts = [part for patch in patches for part in _parts(pair, patch)]
    shifts = []
    weights = []
    for part in parts[:: max(1, len(parts) // _CHECKS)] or patches:
        warp, match, firmness = _refine([_Area(pair, part)], pair.warp, 1, pair.ratio)
        shifts.append(np.sum(((warp - pair.warp)[:, 0] / pair.ratio) ** 2))
        weights.append(max(firmness * match, 0) ** 2 + 1e-30)
    return float(np.sqrt(np.average(shifts, weights=weights)))


def _parts(pair: Pair, patch: GroundPatch) -> list[GroundPatch]:
    parts = []
    for rows in np.array_split(np.arange(len(patch.has_cube)), max(1, len(patch.has_cube) // _CHECK_PIXELS)):
        count = patch.has_cube.shape[1]
        for columns in np.array_split(np.arange(count), max(1, count // _CHECK_PIXELS)):
            where = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
            if patch.has_cube[where].mean() > 0.8:
                spans = (patch.lines.coarse[where[0]], patch.samples.coarse[where[1]])
                down, across = map(Axis.around, spans, pair.ratio, pair.fine_size)
                sharp = pair.sharp(down.fine, across.fine, pair.warp)
                parts.append(GroundPatch(down, across, patch.cube[:, *where], patch.has_cube[where], *sharp))
    return parts
