"""The plain float64 path through fitted steps. Training and `predict` both take it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Array, Floats, Mask, finite_rows
from edgehsi.core.line import Flag
from edgehsi.model.pixel_validator import PixelValidator
from edgehsi.steps.base import ByColumn, Filter, Patch, Pooling, Step, Transform


@dataclass(eq=False)
class PixelBatch:
    values: Floats
    """(pixels, features), always finite."""
    flags: Array
    across: Floats
    """Each pixel's place in its line, from 0 to 1, or NaN."""
    image_shape: tuple[int, int] | None = None
    """(lines, samples), if the pixels form an image."""
    pooled_without: Mask | None = None
    """PixelBatch that a pooling step left out. They have no features from then on, and so no score."""

    @classmethod
    def of(cls, spectra: Array, validator: PixelValidator, good_bands: Mask) -> "PixelBatch":
        """From (pixels, bands), or from (lines, samples, bands)."""
        values, flags = validator.clean(spectra.reshape(-1, spectra.shape[-1]))
        if spectra.ndim == 2:
            return cls(values[:, good_bands], flags, np.full(len(values), np.nan))
        lines, samples, _ = spectra.shape
        return cls(
            values[:, good_bands], flags, np.tile(across_line(np.arange(samples), samples), lines), (lines, samples)
        )

    def part(self, rows: slice | Mask) -> "PixelBatch":
        left_out = None if self.pooled_without is None else self.pooled_without[rows]
        return PixelBatch(self.values[rows], self.flags[rows], self.across[rows], None, left_out)

    @property
    def scored(self) -> Mask:
        judged = np.isin(self.flags, (0, Flag.REJECTED))
        return judged if self.pooled_without is None else judged & ~self.pooled_without

    def as_patch(self) -> Patch:
        assert self.image_shape is not None
        return Patch(self.values.reshape(*self.image_shape, -1), (self.flags == 0).reshape(self.image_shape))

    def flag(self, pixels: Mask, reason: Flag) -> None:
        """A pixel keeps the first reason that it is given."""
        self.flags[pixels & (self.flags == 0)] = reason

    def transform(self, steps: Sequence[Step]) -> "PixelBatch":
        """Apply those of the steps that are transforms, in place."""
        with np.errstate(all="ignore"):
            for step in steps:
                if isinstance(step, Filter):
                    self.flag(step.excludes(self.values), step.reason)
                elif isinstance(step, Transform):
                    self.values = self._apply(step)
                    if (broken := ~finite_rows(self.values)).any():
                        self.flag(broken, Flag.INVALID)
                        self.values[broken] = 0
        return self

    def _apply(self, step: Transform) -> Floats:
        if isinstance(step, ByColumn):
            return step.apply_across(self.values, self.across)
        if isinstance(step, Pooling) and self.image_shape:
            self.pooled_without = self.flags != 0
            return step.apply_to_patch(self.as_patch()).reshape(len(self.values), -1)
        return step.apply(self.values)


def across_line(samples: Array, widths: Array | int) -> Floats:
    return np.asarray(samples / np.where(np.greater(widths, 1), np.subtract(widths, 1), np.nan))
