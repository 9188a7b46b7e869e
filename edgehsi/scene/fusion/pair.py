"""A cube that is read on demand, and the sharp image laid over it."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from edgehsi.core.arrays import Floats, Floats32, Mask
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.scene.fusion.patch import Axis, GroundPatch, Sharpener, filled
from edgehsi.scene.fusion.placement import MIN_PIXELS, place

MAX_SHIFT_PIXELS = 24  # of the cube
_MAX_SHARP_BANDS = 32
_EXAMPLES = 12
_EXAMPLE_PIXELS = 96
_STRIP_BYTES = 128 << 20
_TILE_FINE_PIXELS = 384
_MARGIN_PIXELS = 12
_MARGIN_FINE_PIXELS = 36


class Pair:
    """The result lies on the cube's own grid, made finer, so that registration resamples no spectrum."""

    def __init__(self, cube: Cube, sharp: Cube) -> None:
        self.cube = cube
        self.sharp_path = sharp.path
        self.name = f"{cube.path} and {sharp.path}"
        self.placement = placement = place(cube, sharp)
        self.kept_bands = _good_bands(cube)
        sharp_bands = _good_bands(sharp)
        if sharp_bands.sum() > _MAX_SHARP_BANDS:
            raise InputError(
                f"{sharp.path}: expected a pan or multispectral image of up to {_MAX_SHARP_BANDS} bands, but it has "
                f"{sharp_bands.sum()}. Name the cube first, and the sharp image second."
            )
        self.bands = cube.bands.select(self.kept_bands)
        self.size = (len(placement.lines), len(placement.samples))
        self.ratio = placement.ratio
        self.fine_size = (round(self.size[0] * self.ratio[0]), round(self.size[1] * self.ratio[1]))
        self.warp: Floats = np.zeros((2, 3))
        """Where the sharp image truly has each point, less where it should, in pixels of the result.

        Its columns multiply 1, and the line and the sample scaled to run from -1 to 1.
        """
        reach = MAX_SHIFT_PIXELS * np.array(self.ratio) * placement.sharp_step
        first = np.maximum(placement.sharp_origin - reach, 0).astype(int)
        stop = np.ceil(placement.sharp_origin + placement.sharp_step * self.fine_size + reach).astype(int)
        lines = range(len(sharp))[first[0] : stop[0]]
        samples = range(sharp.shape[2])[first[1] : stop[1]]
        self._sharp_origin = placement.sharp_origin - first
        self._splines, self._has_sharp = filled(_read(sharp, lines, sharp_bands, samples))
        for plane in self._splines:
            ndimage.spline_filter(plane, output=plane, mode="reflect")

    def read(self, lines: range) -> Floats32:
        """The cube's good bands over the whole width of the overlap."""
        wanted = self.placement.lines[lines.start : lines.stop]
        return _read(self.cube, wanted, self.kept_bands, self.placement.samples)

    def patch(self, lines: range, samples: range, strip: Floats32) -> GroundPatch:
        """`strip` is what `read` gives for these lines."""
        down, across = map(Axis.around, (lines, samples), self.ratio, self.fine_size)
        cube = filled(strip[:, :, samples.start : samples.stop].copy())
        return GroundPatch(down, across, *cube, *self.sharp(down.fine, across.fine, self.warp))

    def sharp(self, lines: range, samples: range, warp: Floats) -> tuple[Floats32, Mask]:
        """The sharp image on these pixels of the result, and where it has data."""
        step = self.placement.sharp_step
        shape = (len(lines), len(samples))
        linear = np.eye(2) + warp[:, 1:] * 2 / self.fine_size
        start = linear @ (np.array([lines.start, samples.start]) + 0.5) + warp @ [1, -1, -1]
        matrix = step[:, None] * linear
        offset = self._sharp_origin + step * start - 0.5
        planes = [
            ndimage.affine_transform(plane, matrix, offset, shape, mode="reflect", prefilter=False)
            for plane in self._splines
        ]
        has_data = ndimage.affine_transform(self._has_sharp, matrix, offset, shape, order=0, mode="nearest")
        for axis, places in enumerate(np.tensordot(matrix, np.indices(shape), 1) + offset[:, None, None]):
            has_data &= (places >= -1.5) & (places <= self._has_sharp.shape[axis] + 0.5)  # a pixel's grace
        return np.stack(planes), has_data

    def examples(self, count: int = _EXAMPLES, pixels: int = _EXAMPLE_PIXELS) -> list[GroundPatch]:
        """Patches with data from all over the scene, to learn from. A small scene is one patch."""
        lines, samples = self.size
        patches = []
        height = min(pixels, lines)
        width = min(pixels, samples)
        starts = np.unique(np.linspace(0, samples - width, math.ceil(2 * samples / width)).astype(int))
        for rows in dict.fromkeys((min(count, math.ceil(lines / height)), math.ceil(lines / height))):
            columns = min(math.ceil(samples / width), math.ceil(count / rows))
            tops = np.linspace(0, lines - height, rows) if rows > 1 else [(lines - height) // 2]
            for row, top in enumerate(map(int, tops)):
                strip = self.read(span := range(top, top + height))
                shares = [np.mean(np.nan_to_num(strip[:, :, at : at + width].min(axis=0), nan=0) != 0) for at in starts]
                fullest = starts[np.array(shares) >= 0.9 * max(shares)]
                places = ((np.arange(columns) + (0.5 + row * 0.618) % 1) / columns * len(fullest)).astype(int)
                found = (self.patch(span, range(at, at + width), strip) for at in np.unique(fullest[places]))
                patches += [patch for patch in found if patch.has_both.sum() >= MIN_PIXELS**2 / 2]
                if len(patches) >= count:
                    break
            if patches:  # otherwise the data may lie between the rows, and all are tried
                return patches
        raise InputError(
            f"{self.name} do not overlap: hardly a pixel has data in both. Give two images of the same ground, "
            "and mark bands without data as bad."
        )

    def sharpened(self, sharpen: Sharpener) -> Iterator[Floats32]:
        """The whole result in strips of (lines, bands, samples). Tiles overlap, so that no seam shows."""
        margin = max(_MARGIN_PIXELS, math.ceil(_MARGIN_FINE_PIXELS / min(self.ratio)))
        width = round(_TILE_FINE_PIXELS / max(self.ratio))
        height = int(np.clip(_STRIP_BYTES / (4 * self.bands.count * self.fine_size[1] * self.ratio[0]), 4, width))
        for lines, fine_lines in self._tiles(0, height, margin):
            strip = self.read(lines)
            result = np.empty((len(fine_lines), self.bands.count, self.fine_size[1]), np.float32)
            for samples, fine_samples in self._tiles(1, width, margin):
                patch = self.patch(lines, samples, strip)
                top = fine_lines.start - patch.lines.fine.start
                left = fine_samples.start - patch.samples.fine.start
                core = sharpen_patch(patch, sharpen)[:, top : top + len(fine_lines), left : left + len(fine_samples)]
                result[:, :, fine_samples.start : fine_samples.stop] = core.transpose(1, 0, 2)
            yield result

    def _tiles(self, axis: int, pixels: int, margin: int) -> Iterator[tuple[range, range]]:
        """Coarse pixels with their margin, and the fine pixels that are taken from them."""
        count = self.size[axis]
        ratio = self.ratio[axis]
        for start in range(0, count, pixels):
            stop = min(start + pixels, count)
            with_margin = range(max(start - margin, 0), min(stop + margin, count))
            yield with_margin, range(round(start * ratio), round(stop * ratio))


def sharpen_patch(patch: GroundPatch, sharpen: Sharpener) -> Floats32:
    """Where the sharp image has no data the cube is only enlarged, and where the cube has none the result is NaN."""
    if not patch.has_cube.any():
        return np.full((len(patch.cube), *patch.has_sharp.shape), np.nan, np.float32)
    result = sharpen(patch)
    if not patch.has_sharp.all():
        np.copyto(result, patch.up(patch.cube), where=~patch.has_sharp)
    if not patch.has_cube.all():
        np.copyto(result, np.nan, where=~patch.spread(patch.has_cube))
    return result


def _good_bands(cube: Cube) -> Mask:
    if not cube.usable_bands.any():
        raise InputError(f"{cube.path}: all its bands are marked as bad. Correct its 'bbl'.")
    return cube.usable_bands


def _read(cube: Cube, lines: range, bands: Mask, samples: range) -> Floats32:
    planes = np.empty((bands.sum(), len(lines), len(samples)), np.float32)
    step = max(1, (1 << 20) // (cube.shape[1] * cube.shape[2]))
    for done in range(0, len(lines), step):
        part = cube.read(lines[done], min(lines[done] + step, lines.stop))
        planes[:, done : done + step] = part[:, bands, samples.start : samples.stop].transpose(1, 0, 2)
    return planes
