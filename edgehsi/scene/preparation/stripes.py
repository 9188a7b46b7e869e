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
_MAX_LINES_FOR_AXES = 64
# An estimate is dropped unless its power is this many times the noise, over its whole row or on its own.
_MIN_ROW_POWER = 1.5
_MIN_LONE_POWER = 12


class Destripe:
    """A correction that evens out each detector element's gain and offset, as measured in a sample of lines."""

    def __init__(self, sample: Floats32, good_bands: Mask) -> None:
        good = good_bands & np.isfinite(sample).any(axis=(0, 2))
        lines_with_data = np.flatnonzero(np.isfinite(sample).any(axis=(1, 2)))
        column_means = known_mean(sample)[good]
        band_means = known_mean(column_means.T)[:, None]
        lines_for_axes = lines_with_data[:: 1 + len(lines_with_data) // _MAX_LINES_FOR_AXES]
        unit, axes = _principal_axes(sample[lines_for_axes][:, good])

        top, bottom = np.array_split(lines_with_data, 2)
        top_offsets, top_slopes = _measure(sample[np.ix_(top, good)], band_means, unit, axes)
        bottom_offsets, bottom_slopes = _measure(sample[np.ix_(bottom, good)], band_means, unit, axes)
        offset = unit * (axes.T @ _agreed(top_offsets, bottom_offsets))
        gain = 1 + np.clip(_agreed(top_slopes, bottom_slopes), -_MAX_GAIN_ERROR, _MAX_GAIN_ERROR)

        self._factor = np.ones(sample.shape[1:], np.float32)
        self._factor[good] = 1 / gain
        # The offset holds at the column's own mean, which the gain therefore leaves in place.
        self._addend = np.zeros(sample.shape[1:], np.float32)
        self._addend[good] = np.nan_to_num(column_means - column_means / gain) - offset

        stripe_rms = np.sqrt(np.mean(offset**2, axis=1))
        self.strength = float(np.median(stripe_rms / np.maximum(np.abs(band_means[:, 0]), 1e-30)))
        """The stripes' root mean square as a share of the signal, in the median band."""

    def __call__(self, lines: Floats32) -> None:
        lines *= self._factor
        lines += self._addend


def _principal_axes(lines: Floats32) -> tuple[Floats32, Floats32]:
    """Return the unit that standardises each band, as (bands, 1), and the principal axes as rows, strongest first.

    Both come from the changes down the columns, to which a stripe's offset adds nothing.
    """
    changes = np.nan_to_num(np.diff(lines, axis=0)).transpose(1, 0, 2)
    by_band = changes.reshape(lines.shape[1], -1).astype(np.float64)
    covariance = by_band @ by_band.T / by_band.shape[1]
    unit = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))[:, None]
    axes = np.linalg.eigh(covariance / unit / unit.T).eigenvectors.T[::-1]
    return unit.astype(np.float32), axes.astype(np.float32)


def _measure(lines: Floats32, band_means: Floats, unit: Floats32, axes: Floats32) -> tuple[Floats, Floats]:
    """Measure each column's offsets, as (components, samples), and its gain errors, as (bands, samples).

    `lines` is overwritten.
    """
    lines -= band_means.astype(np.float32)
    lines /= unit
    # A band that a column lacks throughout must not take the column's other bands with it.
    lacks_band = np.isnan(lines).all(axis=0)
    has_other_bands = np.isfinite(lines).any(axis=(0, 1))
    lines[:, lacks_band & has_other_bands] = 0
    components = axes @ lines

    # Neighbouring columns see like ground, so what they differ by in most lines is the detector's doing.
    steps = np.array([quantile(np.diff(plane, axis=1)) for plane in components.transpose(1, 0, 2)])
    offsets = np.pad(np.cumsum(np.nan_to_num(steps), axis=1, dtype=np.float64), ((0, 0), (1, 0)))

    # The leading components are the ground. A gain error is an excess over them that grows with the signal.
    ground = min(_GROUND_COMPONENTS, len(axes) // 4)
    slopes = np.zeros_like(offsets)
    if ground:
        for band in range(len(axes)):
            expected = axes[:ground, band] @ components[:, :ground]
            excess = lines[:, band] - expected
            centred = expected - known_mean(expected)
            slopes[band] = np.nan_to_num(known_mean(excess * centred) / np.maximum(known_mean(centred**2), 1e-30))

    # In the ground's own components, only what is one column wide can be told from a road or a valley.
    narrow = _without_trend(offsets[:ground], _GROUND_WINDOW_SAMPLES)
    return np.vstack([narrow, _without_trend(offsets[ground:])]), _without_trend(slopes)


def _without_trend(profiles: Array, window: int = _WINDOW_SAMPLES) -> Floats:
    """Subtract each row's running median, which follows the ground's broad changes and edges, but not stripes."""
    odd_window = min(window, profiles.shape[1] - 1) | 1
    return np.asarray(profiles - ndimage.median_filter(profiles, (1, odd_window), mode="mirror"))


def _agreed(one: Floats, other: Floats) -> Floats:
    """Return the mean of two estimates, with each row shrunk by how much they disagree in it."""
    mean = (one + other) / 2
    noise = np.mean((one - other) ** 2, axis=1, keepdims=True) / 4
    row_power = np.maximum(np.mean(mean**2, axis=1, keepdims=True), 1e-300)
    row_trust = 1 - _MIN_ROW_POWER * noise / row_power
    # A lone strong stripe stands out of the noise even where its row as a whole does not.
    lone_trust = 1 - _MIN_LONE_POWER * noise / np.maximum(mean**2, 1e-300)
    trust = np.maximum(row_trust, lone_trust)
    return np.asarray(mean * np.maximum(trust, 0))
