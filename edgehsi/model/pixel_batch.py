"""The float64 reference implementation of a recipe's transforms, which training and `predict` both use."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Array, Floats, Mask, finite_rows
from edgehsi.core.line import Flag
from edgehsi.model.pixel_validator import PixelValidator
from edgehsi.steps.base import ByColumn, Filter, Patch, Pooling, Step, Transform


@dataclass(eq=False)
class PixelBatch:
    """Pixels on their way through fitted steps: their present features, and the flags that they have collected."""

    values: Floats
    """The features, (pixels, features), which are always finite."""
    flags: Array
    """For each pixel, 0 or the first `Flag` that it was given."""
    across: Floats
    """Each pixel's place in its line, from 0 to 1, or NaN if it has none."""
    image_shape: tuple[int, int] | None = None
    """The (lines, samples) of the image that the pixels form, or None if they form none."""
    pooled_without: Mask | None = None
    """The pixels that a pooling step left out. They have no features from then on, and so no score."""

    @classmethod
    def of(cls, spectra: Array, validator: PixelValidator, good_bands: Mask) -> "PixelBatch":
        """Start a batch from (pixels, bands) or (lines, samples, bands). Flags invalid pixels and drops bad bands."""
        values, flags = validator.clean(spectra.reshape(-1, spectra.shape[-1]))
        if spectra.ndim == 2:
            return cls(values[:, good_bands], flags, np.full(len(values), np.nan))
        lines, samples, _ = spectra.shape
        across = np.tile(across_line(np.arange(samples), samples), lines)
        return cls(values[:, good_bands], flags, across, (lines, samples))

    @classmethod
    def bare(cls, features: Floats) -> "PixelBatch":
        """Start a batch from finite (pixels, features) that need no check, and have no place in an image."""
        return cls(features, np.zeros(len(features), np.uint8), np.full(len(features), np.nan))

    def part(self, rows: slice | Mask) -> "PixelBatch":
        """Return a batch of these pixels, which forms no image. With a slice, it shares this one's arrays."""
        left_out = None if self.pooled_without is None else self.pooled_without[rows]
        return PixelBatch(self.values[rows], self.flags[rows], self.across[rows], None, left_out)

    @property
    def scored(self) -> Mask:
        """A mask of the pixels whose score means something: unflagged or rejected, and not left out of a pooling."""
        judged = np.isin(self.flags, (0, Flag.REJECTED))
        return judged if self.pooled_without is None else judged & ~self.pooled_without

    def as_patch(self) -> Patch:
        """Return the pixels, which must form an image, as spatial steps take them."""
        assert self.image_shape is not None
        valid = self.flags == 0
        return Patch(self.values.reshape(*self.image_shape, -1), valid.reshape(self.image_shape))

    def flag(self, pixels: Mask, reason: Flag) -> None:
        """Flag the pixels in this mask. A pixel keeps the first reason that it is given."""
        self.flags[pixels & (self.flags == 0)] = reason

    def transform(self, steps: Sequence[Step]) -> "PixelBatch":
        """Apply those of the steps that are transforms to this batch, and return it."""
        with np.errstate(all="ignore"):
            for step in steps:
                if isinstance(step, Filter):
                    self.flag(step.excludes(self.values), step.reason)
                elif isinstance(step, Transform):
                    self.values = self._apply(step)
                    invalid = ~finite_rows(self.values)
                    if invalid.any():
                        self.flag(invalid, Flag.INVALID)
                        self.values[invalid] = 0
        return self

    def _apply(self, step: Transform) -> Floats:
        if isinstance(step, ByColumn):
            return step.apply_across(self.values, self.across)
        if isinstance(step, Pooling) and self.image_shape:
            self.pooled_without = self.flags != 0
            return step.apply_to_patch(self.as_patch()).reshape(len(self.values), -1)
        return step.apply(self.values)


def across_line(samples: Array, widths: Array | int) -> Floats:
    """Return the place of each sample in its line, from 0 at the first to 1 at the last. NaN in a line of one."""
    last_sample = np.where(np.greater(widths, 1), np.subtract(widths, 1), np.nan)
    return np.asarray(samples / last_sample)
