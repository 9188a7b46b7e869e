"""Averaging the lines of a dark or white reference, and measuring how well they agree."""

import numpy as np

from edgehsi.core.arrays import Array, Floats

# Noise and flicker are measured on a part of each line, because a camera's lines are added on the engine's thread.
_NOISE_SAMPLES = 32
_MIN_SAMPLES_FOR_FACTOR = 8
_FLICKER_BANDS = 16
_FLICKER_PERCENTILE = 90  # of the samples
_STEP_TO_DEVIATION = np.sqrt(np.pi) / 2  # for normal noise, from the mean size of the step between two lines


class LineStatistics:
    """Takes (bands, samples) lines one at a time, in bounded memory. Values that are not finite are skipped."""

    def __init__(self, bands: int, samples: int) -> None:
        self.lines = 0
        self.peak = np.full((bands, samples), -np.inf)
        """The highest value of each element. It shows clipping, which a mean hides."""
        self._total = np.zeros((bands, samples))
        self._skipped = np.zeros((bands, samples), np.intp)

        self._noise_part = np.s_[:, :: 1 + samples // _NOISE_SAMPLES]
        self._previous = np.zeros(self._total[self._noise_part].shape)
        self._steps = np.zeros_like(self._previous)
        self._flicker_part = np.s_[:: 1 + bands // _FLICKER_BANDS]
        self._squared_levels = np.zeros(samples)

    def add(self, line: Array) -> None:
        """Take one more line."""
        if line.dtype.kind == "f" and not (is_finite := np.isfinite(line)).all():
            self._skipped += ~is_finite
            np.fmax(self.peak, line, out=self.peak)
            line = np.where(is_finite, line, 0)
        else:
            np.maximum(self.peak, line, out=self.peak)
        self._total += line

        part = line[self._noise_part]
        if self.lines:
            self._steps += np.abs(part - self._previous * _brightening(self._previous, part))
        self._previous[...] = part
        self._squared_levels += np.square(line[self._flicker_part].mean(axis=0, dtype=np.float64))
        self.lines += 1

    @property
    def mean(self) -> Floats:
        """The mean line. An element is NaN if no line had a value for it."""
        counts = self.lines - self._skipped
        return np.asarray(np.divide(self._total, counts, out=np.full_like(self._total, np.nan), where=counts > 0))

    @property
    def noise(self) -> Floats | None:
        """The standard deviation of a typical element in each band, or None if there are too few lines to tell.

        It comes from the steps between neighbouring lines, less what all elements share, so flicker does not count.
        """
        if self.lines < 2:
            return None
        return np.asarray(np.median(self._steps, axis=1) / (self.lines - 1) * _STEP_TO_DEVIATION)

    @property
    def flicker(self) -> float:
        """How much the brightness of the less steady samples varied from line to line, as a share of it."""
        if self.lines < 2:
            return 0.0
        level = self._total[self._flicker_part].mean(axis=0) / self.lines
        deviation = np.sqrt(np.maximum(self._squared_levels / self.lines - level**2, 0))
        return float(np.percentile(deviation / np.maximum(np.abs(level), 1e-30), _FLICKER_PERCENTILE))


def _brightening(before: Floats, after: Array) -> Floats:
    """Return the factor by which each band has become brighter or, in a narrow line, the one for all bands."""
    axis = 1 if before.shape[1] >= _MIN_SAMPLES_FOR_FACTOR else None
    old = before.sum(axis=axis, keepdims=True)
    new = after.sum(axis=axis, keepdims=True, dtype=np.float64)
    return np.asarray(np.divide(new, old, out=np.ones_like(old), where=(old > 0) & (new > 0)))
