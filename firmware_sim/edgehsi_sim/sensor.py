"""A model of a 12-bit push-broom detector: reflectance in, raw counts out."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edgehsi.core.arrays import Floats, Floats32, Mask
from edgehsi.core.errors import InputError

Counts = NDArray[np.uint16]

EXPOSURE_US = 800.0
"""The exposure at which a white tile gives `white_counts`."""

_NOISE_OFFSETS = 1 << 18
_MASK_64 = (1 << 64) - 1
_REFERENCE_LINE = 1 << 62  # references take their noise from line numbers that no scene reaches


class Sensor:
    """counts = offset + exposure x (dark current + gain x reflectance) + noise, rounded and clipped.

    The seed fixes the unit: its gains, its flaws, and the noise of each line number. Dead elements see no light,
    and hot ones have many times the usual dark current. Set `exposure_us` to change the exposure.
    """

    saturation = 4095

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
        current = rng.normal(40, 4, self.shape) + self.hot * rng.uniform(200, 400, self.shape)
        self._gain = np.where(self.dead, 0, gain).astype(np.float32)
        self._dark_current = current.astype(np.float32)
        # The half count makes the final truncation round to nearest.
        self._offset = (rng.normal(120, 5, samples) + rng.normal(0.5, 2, self.shape)).astype(np.float32)
        # Drawing fresh normal numbers would cost several times all the rest, so each line takes a stretch of these.
        self._noise = rng.standard_normal(bands * samples + _NOISE_OFFSETS, dtype=np.float32)

    def expose(self, reflectance: ArrayLike, first_line: int | None = None) -> Counts:
        """Raw counts for (..., bands, samples) of reflectance. Values that are negative or NaN give no light.

        Lines are numbered on from the last call, or from `first_line`. Equal numbers get equal noise.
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
            self._read_out(signal, noise, first + index)
            counts[index] = signal
        if first_line is None:
            self._next_line += len(lines)
        return counts.reshape(scene.shape)

    def reference_lines(self, lines: int = 32) -> tuple[Counts, Counts]:
        """Raw lines behind the shutter and of a perfect white tile, each (lines, bands, samples)."""
        dark, white = (
            self.expose(np.broadcast_to(np.float32(level), (lines, *self.shape)), _REFERENCE_LINE + level * lines)
            for level in (0, 1)
        )
        return dark, white

    def references(self, lines: int = 32) -> tuple[Floats, Floats]:
        """The averaged dark and white references, each (bands, samples)."""
        dark, white = self.reference_lines(lines)
        return dark.mean(axis=0), white.mean(axis=0)

    def _read_out(self, signal: Floats32, noise: Floats32, line: int) -> None:
        """Turn the light that reached each element into counts, in place."""
        np.fmax(signal, 0, out=signal)
        signal += self._dark_current
        signal *= np.float32(self.exposure_us / EXPOSURE_US)
        np.minimum(signal, 2 * self.saturation, out=signal)
        np.multiply(signal, self._counts_per_electron, out=noise)
        noise += self._read_variance
        np.sqrt(noise, out=noise)
        start = _scramble(_scramble(self._seed) + line) % _NOISE_OFFSETS
        noise *= self._noise[start : start + noise.size].reshape(self.shape)
        signal += noise
        signal += self._offset
        np.clip(signal, 0, self.saturation, out=signal)


def _illumination(bands: int, samples: int) -> Floats:
    """A halogen lamp times the detector's response, fading towards both ends of the spectrum and of the slit."""
    along = np.linspace(0, 1, bands)
    lamp = np.exp(-(((along - 0.42) / 0.62) ** 2)) * (1 - 0.45 * np.exp(-along / 0.04))
    vignetting = 1 - 0.25 * np.linspace(-1, 1, samples) ** 2
    return np.outer(lamp / lamp.max(), vignetting / vignetting.max())


def _scramble(number: int) -> int:
    """SplitMix64's mixing function: neighbouring numbers give unrelated results."""
    number = (number + 0x9E3779B97F4A7C15) & _MASK_64
    number = (number ^ number >> 30) * 0xBF58476D1CE4E5B9 & _MASK_64
    number = (number ^ number >> 27) * 0x94D049BB133111EB & _MASK_64
    return number ^ number >> 31
