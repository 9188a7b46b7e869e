"""Stripes: a gain and an offset of each detector element that calibration has left.

The ground varies along a few spectral directions, and stripes along all. So they are measured in the scene's principal
components, most of which show little else. The two halves of the scene are measured apart: where they disagree, it was
the ground after all, and is left.
"""

import numpy as np
from scipy import ndimage

from edgehsi.core.arrays import Array, Floats, Floats32, Mask
from edgehsi.scene.preparation.corrected import known_mean, quantile

_WINDOW_SAMPLES = 31
_GROUND_WINDOW_SAMPLES = 3
_GROUND_COMPONENTS = 6
_MAX_GAIN_ERROR = 0.5
_LINES_FOR_AXES = 64


class Destripe:
    def __init__(self, sample: Floats32, good_bands: Mask) -> None:
        self._factor = np.ones(sample.shape[1:], np.float32)
        self._addend = np.zeros(sample.shape[1:], np.float32)
        good = good_bands & np.isfinite(sample).any(axis=(0, 2))
        with_data = np.flatnonzero(np.isfinite(sample).any(axis=(1, 2)))
        means = known_mean(sample)[good]
        level = known_mean(means.T)[:, None]
        unit, axes = _principal_axes(sample[with_data[:: 1 + len(with_data) // _LINES_FOR_AXES]][:, good])
        offsets, slopes = zip(
            *(_measure(sample[np.ix_(half, good)], level, unit, axes) for half in np.array_split(with_data, 2)),
            strict=True,
        )
        offset = unit * (axes.T @ _agreed(*offsets))
        gain = 1 + np.clip(_agreed(*slopes), -_MAX_GAIN_ERROR, _MAX_GAIN_ERROR)
        # The offset holds at the column's own mean, which the gain therefore leaves in place.
        self._factor[good], self._addend[good] = 1 / gain, np.nan_to_num(means - means / gain) - offset
        self.strength = float(np.median(np.sqrt(np.mean(offset**2, axis=1)) / np.maximum(np.abs(level[:, 0]), 1e-30)))
        """The stripes' root mean square as a share of the signal, in the median band."""

    def __call__(self, lines: Floats32) -> None:
        lines *= self._factor
        lines += self._addend


def _principal_axes(lines: Floats32) -> tuple[Floats32, Floats32]:
    """Each band's unit, and the axes as rows. They come from changes down the columns, which stripes have none of."""
    changes = np.nan_to_num(np.diff(lines, axis=0)).transpose(1, 0, 2).reshape(lines.shape[1], -1).astype(np.float64)
    covariance = changes @ changes.T / changes.shape[1]
    unit = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))[:, None]
    return unit.astype(np.float32), np.linalg.eigh(covariance / unit / unit.T)[1].T[::-1].astype(np.float32)


def _measure(lines: Floats32, level: Floats, unit: Floats32, axes: Floats32) -> tuple[Floats, Floats]:
    """Each column's offset in each component, and its gain error in each band. `lines` is used up."""
    lines -= level.astype(np.float32)
    lines /= unit
    # A band that a column lacks throughout must not take the column's other bands with it.
    lines[:, np.isnan(lines).all(axis=0) & np.isfinite(lines).any(axis=(0, 1))] = 0
    components = axes @ lines
    # Neighbouring columns see like ground, so what they differ by in most lines is the detector's doing.
    steps = np.array([quantile(np.diff(plane, axis=1)) for plane in components.transpose(1, 0, 2)])
    offsets = np.pad(np.cumsum(np.nan_to_num(steps), axis=1, dtype=np.float64), ((0, 0), (1, 0)))

    ground = min(_GROUND_COMPONENTS, len(axes) // 4)
    slopes = np.zeros_like(offsets)
    for band in range(len(axes)) if ground else ():
        expected = axes[:ground, band] @ components[:, :ground]
        excess = lines[:, band] - expected
        expected = expected - known_mean(expected)
        slopes[band] = np.nan_to_num(known_mean(excess * expected) / np.maximum(known_mean(expected**2), 1e-30))
    # In the ground's own components, only what is one column wide can be told from a road or a valley.
    narrow = _without_trend(offsets[:ground], _GROUND_WINDOW_SAMPLES)
    return np.vstack([narrow, _without_trend(offsets[ground:])]), _without_trend(slopes)


def _without_trend(profiles: Array, window: int = _WINDOW_SAMPLES) -> Floats:
    """A running median follows the ground's broad changes and its edges, and passes over stripes."""
    window = min(window, profiles.shape[1] - 1) | 1
    return np.asarray(profiles - ndimage.median_filter(profiles, (1, window), mode="mirror"))


def _agreed(one: Floats, other: Floats) -> Floats:
    """The mean of two estimates, with each row shrunk by how much they disagree in it."""
    mean = (one + other) / 2
    noise = np.mean((one - other) ** 2, axis=1, keepdims=True) / 4
    power = np.maximum(np.mean(mean**2, axis=1, keepdims=True), 1e-300)
    # A lone strong stripe stands out of the noise even where its row as a whole does not.
    trust = np.maximum(1 - 1.5 * noise / power, 1 - 12 * noise / np.maximum(mean**2, 1e-300))
    return np.asarray(mean * np.maximum(trust, 0))
