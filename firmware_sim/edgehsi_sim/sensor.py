"""A model of a 12-bit push-broom detector: reflectance in, raw counts out."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edgehsi.core.arrays import Floats, Floats32, Mask
from edgehsi.core.errors import InputError

Counts = NDArray[np.uint16]

EXPOSURE_US = 800.0
"""The exposure at which a white tile gives `white_counts`."""

_NOISE_STARTS = 1 << 18  # how many places in the pool of noise a line can start from
_MASK_64 = (1 << 64) - 1
_REFERENCE_LINE = 1 << 62  # references take their noise from line numbers that no scene reaches


class Sensor:
    """A simulated detector, which turns lines of reflectance into the raw counts that a camera would give.

        counts = offset + exposure x (dark current + gain x reflectance) + noise, rounded and clipped

    The seed fixes the unit: its gains, its flaws, and the noise of each line number. Dead elements see no light,
    and hot ones have many times the usual dark current. Set `exposure_us` to change the exposure.
    """

    saturation = 4095
    """The count at which it clips."""

    def __init__(
        self,
        bands: int,
        samples: int,
        seed: int = 0,
        *,
        white_counts: float = 3000.0,
        read_noise_counts: float = 3.0,
        electrons_per_count: float = 25.0,
        dead_share: float = 3e-4,
        hot_share: float = 3e-4,
    ) -> None:
        self.shape = (bands, samples)
        self.exposure_us = EXPOSURE_US
        self._seed = seed
        self._next_line = 0
        self._read_variance = np.float32(read_noise_counts**2)
        self._counts_per_electron = np.float32(1 / electrons_per_count)

        rng = np.random.default_rng([seed, bands, samples])
        flaw = rng.random(self.shape)
        self.dead: Mask = flaw < dead_share
        self.hot: Mask = flaw > 1 - hot_share

        gain = white_counts * _illumination(bands, samples) * rng.normal(1, 0.02, self.shape)
        self._gain = np.where(self.dead, 0, gain).astype(np.float32)

        usual_current = rng.normal(40, 4, self.shape)
        hot_current = rng.uniform(200, 400, self.shape)
        self._dark_current = (usual_current + self.hot * hot_current).astype(np.float32)

        column_offset = rng.normal(120, 5, samples)
        element_offset = rng.normal(0.5, 2, self.shape)  # the half count makes the final truncation round to nearest
        self._offset = (column_offset + element_offset).astype(np.float32)

        # Drawing fresh normal numbers would cost several times all the rest, so each line takes a stretch of these.
        self._noise_pool = rng.standard_normal(bands * samples + _NOISE_STARTS, dtype=np.float32)

    def expose(
        self, reflectance: ArrayLike, first_line: int | None = None, overexposure: float = 1, dark_counts: float = 0
    ) -> Counts:
        """Turn (..., bands, samples) of reflectance into a new array of raw counts, of the same shape.

        Values that are negative or NaN give no light. Equal line numbers get equal noise. Lines are numbered from
        `first_line`, or else on from the last call that had none. Raises InputError if the lines do not fit the sensor.
        `overexposure` multiplies the exposure, and `dark_counts` are added to the dark level.
        """
        scene = np.asarray(reflectance)
        if scene.shape[-2:] != self.shape:
            raise InputError(f"The sensor expects lines of {self.shape} (bands, samples), but found {scene.shape}.")

        first = self._next_line if first_line is None else first_line
        lines = scene.reshape(-1, *self.shape)
        counts = np.empty(lines.shape, np.uint16)
        signal, noise = np.empty((2, *self.shape), np.float32)
        for index, line in enumerate(lines):
            np.multiply(line, self._gain, out=signal, casting="unsafe")
            self._read_out(signal, noise, first + index, overexposure, dark_counts)
            counts[index] = signal

        if first_line is None:
            self._next_line += len(lines)
        return counts.reshape(scene.shape)

    def reference_lines(self, lines: int = 32) -> tuple[Counts, Counts]:
        """Record raw lines behind the shutter and of a perfect white tile, each as (lines, bands, samples)."""
        shape = (lines, *self.shape)
        dark = self.expose(np.broadcast_to(np.float32(0), shape), _REFERENCE_LINE)
        white = self.expose(np.broadcast_to(np.float32(1), shape), _REFERENCE_LINE + lines)
        return dark, white

    def references(self, lines: int = 32) -> tuple[Floats, Floats]:
        """Average dark and white references at the present exposure, each as (bands, samples) of counts."""
        dark, white = self.reference_lines(lines)
        return dark.mean(axis=0), white.mean(axis=0)

    def _read_out(self, signal: Floats32, noise: Floats32, line: int, overexposure: float, dark_counts: float) -> None:
        """Turn the light that reached each element into counts, in place. `noise` is scratch space."""
        np.fmax(signal, 0, out=signal)
        signal += self._dark_current
        signal *= np.float32(overexposure * self.exposure_us / EXPOSURE_US)
        np.minimum(signal, 2 * self.saturation, out=signal)

        # The variance is that of the shot noise, which grows with the signal, plus that of the read noise.
        np.multiply(signal, self._counts_per_electron, out=noise)
        noise += self._read_variance
        np.sqrt(noise, out=noise)
        start = _scramble(_scramble(self._seed) + line) % _NOISE_STARTS
        noise *= self._noise_pool[start : start + noise.size].reshape(self.shape)

        signal += noise
        signal += self._offset
        if dark_counts:
            signal += np.float32(dark_counts)
        np.clip(signal, 0, self.saturation, out=signal)


def _illumination(bands: int, samples: int) -> Floats:
    """Model a halogen lamp times the detector's response, as (bands, samples) with a peak of 1.

    It fades towards both ends of the spectrum and of the slit.
    """
    position = np.linspace(0, 1, bands)
    hump = np.exp(-(((position - 0.42) / 0.62) ** 2))
    cut_on = 1 - 0.45 * np.exp(-position / 0.04)
    lamp = hump * cut_on
    vignetting = 1 - 0.25 * np.linspace(-1, 1, samples) ** 2
    return np.outer(lamp / lamp.max(), vignetting / vignetting.max())


def _scramble(number: int) -> int:
    """Apply SplitMix64's mixing function, so that neighbouring numbers give unrelated results."""
    number = (number + 0x9E3779B97F4A7C15) & _MASK_64
    number = ((number ^ (number >> 30)) * 0xBF58476D1CE4E5B9) & _MASK_64
    number = ((number ^ (number >> 27)) * 0x94D049BB133111EB) & _MASK_64
    return number ^ (number >> 31)
