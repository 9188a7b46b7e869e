"""Measurements on a white reference: where it clips, and which bands and columns got no light.

A response is the white less the dark, as (bands, samples), with NaN where it is unknown.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edgehsi.core.arrays import Floats, Mask
from edgehsi.core.capture import FULL_SCALES

_MIN_SIGNAL_TO_NOISE = 5  # in one line
_MAD_TO_DEVIATION = 1.4826
_MIN_SAMPLES = 16  # with fewer, neighbouring columns tell nothing of noise or evenness
_MIN_POINT_BANDS = 64  # with fewer, neighbouring bands differ by more than noise
_NOISE_BANDS = 15
_MAX_UNLIT_SHARE = 0.25  # of the brightest band: one above this is lit, however much it scatters

# A plateau is a highest value that many more elements have than have each of the next few.
MIN_PLATEAU = 4
_PLATEAU_RATIO = 8
_LEVELS_BELOW = 8
_LEVELS_WITHIN = 0.05  # of the highest value
_MIN_LEVELS = 32  # so many different values do not all end in zero bits by chance

_MIN_SHUTTER_DROP = 0.03  # of the level that remains
_SHUTTER_PERCENTILE = 25

_MIN_COLUMN_SHARE = 0.1  # of the brightest columns
_MAX_EDGE_RATIO = 0.7  # between the two sides of a tile's edge; vignetting is far more gradual
_EDGE_SAMPLES = 4
_EDGES_IN_LINE = 50  # in a wide line, an edge is blurred over up to this part of it


def clipping_level(peak: Floats) -> float | None:
    """Find the count at which the detector clips from each element's highest value, or None if nothing shows it."""
    levels, counts = np.unique(peak[np.isfinite(peak)], return_counts=True)
    if len(levels) < 2:  # a made-up white, and not a measured one
        return None
    highest = float(levels[-1])
    if highest in FULL_SCALES:
        return highest
    if len(levels) <= _LEVELS_BELOW:
        return None

    is_close = levels[-1 - _LEVELS_BELOW] > (1 - _LEVELS_WITHIN) * highest or counts[-1 - _LEVELS_BELOW] == 1
    usual_count = counts[-1 - _LEVELS_BELOW : -1].mean()
    if is_close and counts[-1] >= max(MIN_PLATEAU, _PLATEAU_RATIO * usual_count):
        return highest

    return None


def left_aligned_ceiling(peak: Floats) -> float | None:
    """Return the highest count of 10, 12 or 14 bits at the top of a 16-bit word, if the lowest bits are always zero."""
    levels = np.unique(peak[np.isfinite(peak)])
    if len(levels) < _MIN_LEVELS or not FULL_SCALES[-2] < levels[-1] <= FULL_SCALES[-1]:
        return None
    return next((float(FULL_SCALES[-1] + 1 - step) for step in (64, 16, 4) if not (levels % step).any()), None)


def unlit_bands(response: Floats, line_noise: Floats | None) -> Mask:
    """Mark the bands whose light is lost in noise. `line_noise` is the `LineStatistics.noise`, if that is known."""
    # The brighter columns count, because the tile may fill only a part of the slit.
    level = _quantile(response, 0.9, axis=1) if response.shape[1] >= _MIN_SAMPLES else _quantile(response, 0.5, axis=1)
    noise = _scatter(response)
    if line_noise is not None:
        noise = np.fmax(noise, line_noise)
    is_faint = level <= _MIN_SIGNAL_TO_NOISE * noise
    if np.count_nonzero(level > _MIN_SIGNAL_TO_NOISE * noise) * 10 > len(level):
        is_faint &= level < _MAX_UNLIT_SHARE * np.nanmax(level)
    return is_faint


def unlit_columns(response: Floats) -> Mask:
    """Mark the stretches of the slit that hardly any light reaches, or that lie beyond an edge of the tile.

    Narrow dips, as from dust, and gradual vignetting are what a white is there to correct, and are not marked.
    """
    samples = response.shape[1]
    if samples < _MIN_SAMPLES:
        return np.zeros(samples, dtype=bool)
    with np.errstate(divide="ignore", invalid="ignore"):
        profile = _quantile(response / _quantile(response, 0.9, axis=1)[:, None], 0.5, axis=0)
    reach = max(_EDGE_SAMPLES, samples // _EDGES_IN_LINE)
    smooth = _running_median(profile, reach)
    unlit = smooth < _MIN_COLUMN_SHARE

    # Each step of the profile is followed on its darker side, for as long as that stays dark.
    for side, marks in ((smooth, unlit), (smooth[::-1], unlit[::-1])):
        bright = side[:-reach]
        dark = side[reach:]
        for start in np.flatnonzero((dark < _MAX_EDGE_RATIO * bright) & (bright > _MAX_EDGE_RATIO**2)):
            recovers = np.flatnonzero(side[start + reach :] > (bright[start] + dark[start]) / 2)
            stop = start + reach + recovers[0] if len(recovers) else samples
            marks[start:stop] |= side[start:stop] < 0.9 * bright[start]
    return unlit


def dark_leak(dark: Floats, response: Floats) -> float:
    """Return the share of the lamp's spectrum that the dark holds. It is 0 unless the dark has the lamp's shape."""
    dark_levels = _quantile(dark, 0.5, axis=1)
    lamp = _quantile(response, 0.5, axis=1)
    known = np.isfinite(dark_levels + lamp)
    if known.sum() < 8 or not np.ptp(dark_levels[known]) or np.ptp(lamp[known]) < 0.3 * lamp[known].max():
        return 0.0
    if np.corrcoef(lamp[known], dark_levels[known])[0, 1] < 0.95:
        return 0.0
    slope = float(np.polyfit(lamp[known], dark_levels[known], 1)[0])
    return slope / (1 + slope)


def has_gone_dark(before: Floats, after: Floats) -> bool:
    """Tell whether most of the slit is darker in one mean line than in an earlier one, by more than a lamp flickers.

    The objects on a belt come and go, but only in a part of the slit.
    """
    level = np.nanmean(after, axis=0)
    drop = np.nanmean(before, axis=0) - level
    return bool(np.nanpercentile(drop - _MIN_SHUTTER_DROP * np.abs(level), _SHUTTER_PERCENTILE) > 0)


def _scatter(response: Floats) -> Floats:
    """Estimate each band's noise from how neighbouring elements differ, or give 0 where there are too few."""
    bands, samples = response.shape
    if samples >= _MIN_SAMPLES:
        return np.asarray(_MAD_TO_DEVIATION * _quantile(np.abs(np.diff(response, axis=1)), 0.5, axis=1) / np.sqrt(2))
    if bands >= _MIN_POINT_BANDS:
        bends = np.pad(np.abs(np.diff(response[:, 0], 2)), 1, mode="edge")
        return np.asarray(_MAD_TO_DEVIATION * _running_median(bends, _NOISE_BANDS) / np.sqrt(6))
    return np.zeros(bands)


def _running_median(values: Floats, reach: int) -> Floats:
    windows = sliding_window_view(np.pad(values, reach, mode="reflect"), 2 * reach + 1)
    return _quantile(windows, 0.5, axis=1)


def _quantile(values: Floats, share: float, axis: int) -> Floats:
    """Return the quantile of the values that are not NaN, or NaN if all are. It is far faster than `np.nanquantile`."""
    ordered = np.sort(values, axis=axis)  # NaN sorts last
    known = np.count_nonzero(~np.isnan(values), axis=axis, keepdims=True)
    places = np.rint(share * np.maximum(known - 1, 0)).astype(np.intp)
    return np.take_along_axis(ordered, places, axis).squeeze(axis)
