"""A cube that is read on demand, and the sharp image laid over it."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from edgehsi.core.arrays import Floats, Floats32, Mask
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.scene.fusion.patch import Axis, GroundPatch, Sharpener, fill_gaps
from edgehsi.scene.fusion.placement import MIN_PIXELS, place

MAX_SHIFT_PIXELS = 24
"""How far registration searches, in pixels of the cube."""

_MAX_SHARP_BANDS = 32
_VALUE_CHUNK = 1 << 20

_EXAMPLES = 12
_EXAMPLE_PIXELS = 96
_MIN_FULLNESS = 0.9  # an example's share of pixels with data, against the best in its row
_GOLDEN_SECTION = 0.618

_STRIP_BYTES = 128 << 20
_VALUE_BYTES = 4
_MIN_STRIP_LINES = 4
_TILE_FINE_PIXELS = 384
_MARGIN_PIXELS = 12
_MARGIN_FINE_PIXELS = 36


class Pair:
    """A cube and a sharp image of the same ground, from which patches are cut on demand.

    The result lies on the cube's own grid, made finer, so that registration resamples no spectrum. The sharp image is
    held in memory, and is resampled to that grid. Lines and samples count from the corner of the overlap, whose
    (lines, samples) are `size` on the coarse grid and `fine_size` on the fine one. Only good bands are used.
    """

    def __init__(self, cube: Cube, sharp: Cube) -> None:
        self.cube = cube
        self.sharp_path = sharp.path
        self.name = f"{cube.path} and {sharp.path}"
        placement = place(cube, sharp)
        self.placement = placement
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

        Its rows give the shift down and the shift across. Its columns multiply 1, the line and the sample, with the
        last two scaled to run from -1 to 1.
        """

        # Of the sharp image, the overlap is read, and as much around it as registration may shift in.
        reach = MAX_SHIFT_PIXELS * np.array(self.ratio) * placement.sharp_step
        first = np.maximum(placement.sharp_origin - reach, 0).astype(int)
        stop = np.ceil(placement.sharp_origin + placement.sharp_step * self.fine_size + reach).astype(int)
        lines = range(len(sharp))[first[0] : stop[0]]
        samples = range(sharp.shape[2])[first[1] : stop[1]]
        self._sharp_origin = placement.sharp_origin - first
        self._splines, self._has_sharp = fill_gaps(_read(sharp, lines, sharp_bands, samples))
        for plane in self._splines:  # once here, in place of a prefilter in every resampling
            ndimage.spline_filter(plane, output=plane, mode="reflect")

    def read(self, lines: range) -> Floats32:
        """Read the cube's good bands in these lines, over the whole width of the overlap."""
        wanted = self.placement.lines[lines.start : lines.stop]
        return _read(self.cube, wanted, self.kept_bands, self.placement.samples)

    def patch(self, lines: range, samples: range, strip: Floats32) -> GroundPatch:
        """Cut out the patch of these coarse pixels. `strip` is what `read` gives for the lines, and is not changed."""
        down, across = self.axes(lines, samples)
        cube, has_cube = fill_gaps(strip[:, :, samples.start : samples.stop].copy())
        sharp, has_sharp = self.sharp(down.fine, across.fine, self.warp)
        return GroundPatch(down, across, cube, has_cube, sharp, has_sharp)

    def axes(self, lines: range, samples: range) -> tuple[Axis, Axis]:
        """Return the axes, down and across, of a patch of these coarse pixels."""
        down = Axis.around(lines, self.ratio[0], self.fine_size[0])
        across = Axis.around(samples, self.ratio[1], self.fine_size[1])
        return down, across

    def sharp(self, lines: range, samples: range, warp: Floats) -> tuple[Floats32, Mask]:
        """Resample the sharp image through a warp to these fine pixels, and return it with a mask of its data."""
        step = self.placement.sharp_step
        shape = (len(lines), len(samples))
        # Compose the warp and the placement into one map, from an index here to an index in the sharp image.
        # The halves convert between an index, which is a pixel's centre, and a position from its corner.
        linear = np.eye(2) + warp[:, 1:] * 2 / self.fine_size
        start = linear @ (np.array([lines.start, samples.start]) + 0.5) + warp @ [1, -1, -1]
        matrix = step[:, None] * linear
        offset = self._sharp_origin + step * start - 0.5

        planes = [
            ndimage.affine_transform(plane, matrix, offset, shape, mode="reflect", prefilter=False)
            for plane in self._splines
        ]
        has_data = ndimage.affine_transform(self._has_sharp, matrix, offset, shape, order=0, mode="nearest")
        sharp_indices = np.tensordot(matrix, np.indices(shape), 1) + offset[:, None, None]
        for axis, indices in enumerate(sharp_indices):  # up to a pixel beyond the image's edge still counts
            has_data &= (indices >= -1.5) & (indices <= self._has_sharp.shape[axis] + 0.5)
        return np.stack(planes), has_data

    def examples(self, count: int = _EXAMPLES, pixels: int = _EXAMPLE_PIXELS) -> list[GroundPatch]:
        """Return about `count` patches with data from all over the scene, to learn from.

        Each is up to `pixels` coarse pixels each way, so a small scene is one patch. Raises InputError if hardly a
        pixel has data in both images.
        """
        lines, samples = self.size
        height = min(pixels, lines)
        width = min(pixels, samples)
        all_rows = math.ceil(lines / height)

        patches = self._examples_in_rows(min(count, all_rows), count, height, width)
        if not patches and count < all_rows:  # the data may lie between the rows that were tried
            patches = self._examples_in_rows(all_rows, count, height, width)
        if not patches:
            raise InputError(
                f"{self.name} do not overlap: hardly a pixel has data in both. Give two images of the same ground, "
                "and mark bands without data as bad."
            )
        return patches

    def _examples_in_rows(self, rows: int, count: int, height: int, width: int) -> list[GroundPatch]:
        """Take patches from evenly spaced rows, until there are at least `count` or the rows run out."""
        lines, samples = self.size
        tops = np.linspace(0, lines - height, rows) if rows > 1 else [(lines - height) // 2]
        lefts = np.unique(np.linspace(0, samples - width, math.ceil(2 * samples / width)).astype(int))
        per_row = min(math.ceil(samples / width), math.ceil(count / rows))

        patches = []
        for row, top in enumerate(map(int, tops)):
            row_lines = range(top, top + height)
            strip = self.read(row_lines)
            shares = np.array([_share_with_data(strip[:, :, left : left + width]) for left in lefts])
            fullest = lefts[shares >= _MIN_FULLNESS * shares.max()]

            # Each row is staggered against the last, so that the patches do not all lie in the same columns.
            stagger = (0.5 + row * _GOLDEN_SECTION) % 1
            picks = ((np.arange(per_row) + stagger) / per_row * len(fullest)).astype(int)
            for left in np.unique(fullest[picks]):
                patch = self.patch(row_lines, range(left, left + width), strip)
                if patch.has_both.sum() >= MIN_PIXELS**2 / 2:
                    patches.append(patch)
            if len(patches) >= count:
                break
        return patches

    def sharpened(self, sharpen: Sharpener) -> Iterator[Floats32]:
        """Yield the whole result in strips of (lines, bands, samples), each in a new array.

        A strip is sharpened in tiles. Each tile has a margin that is then cut off, so that no seam shows.
        """
        margin = max(_MARGIN_PIXELS, math.ceil(_MARGIN_FINE_PIXELS / min(self.ratio)))
        width = round(_TILE_FINE_PIXELS / max(self.ratio))
        bytes_per_coarse_line = _VALUE_BYTES * self.bands.count * self.fine_size[1] * self.ratio[0]
        height = int(np.clip(_STRIP_BYTES / bytes_per_coarse_line, _MIN_STRIP_LINES, width))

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
        """Yield, along one axis, each tile's coarse pixels with their margin, and the fine pixels that it supplies."""
        count = self.size[axis]
        ratio = self.ratio[axis]
        for start in range(0, count, pixels):
            stop = min(start + pixels, count)
            with_margin = range(max(start - margin, 0), min(stop + margin, count))
            yield with_margin, range(round(start * ratio), round(stop * ratio))


def sharpen_patch(patch: GroundPatch, sharpen: Sharpener) -> Floats32:
    """Sharpen a patch that may have gaps.

    Where the sharp image has no data the cube is only enlarged, and where the cube has none the result is NaN.
    """
    if not patch.has_cube.any():
        return np.full((len(patch.cube), *patch.has_sharp.shape), np.nan, np.float32)
    result = sharpen(patch)
    if not patch.has_sharp.all():
        np.copyto(result, patch.up(patch.cube), where=~patch.has_sharp)
    if not patch.has_cube.all():
        np.copyto(result, np.nan, where=~patch.mask_up(patch.has_cube))
    return result


def _share_with_data(planes: Floats32) -> float:
    """Estimate the share of pixels with data, as those whose lowest value is neither NaN nor zero."""
    lowest = np.nan_to_num(planes.min(axis=0), nan=0)
    return float(np.mean(lowest != 0))


def _good_bands(cube: Cube) -> Mask:
    if not cube.usable_bands.any():
        raise InputError(f"{cube.path}: all its bands are marked as bad. Correct its 'bbl'.")
    return cube.usable_bands


def _read(cube: Cube, lines: range, bands: Mask, samples: range) -> Floats32:
    """Read part of a cube as (bands, lines, samples), a few lines at a time."""
    planes = np.empty((bands.sum(), len(lines), len(samples)), np.float32)
    step = max(1, _VALUE_CHUNK // (cube.shape[1] * cube.shape[2]))
    for done in range(0, len(lines), step):
        part = cube.read(lines[done], min(lines[done] + step, lines.stop))
        planes[:, done : done + step] = part[:, bands, samples.start : samples.stop].transpose(1, 0, 2)
    return planes
