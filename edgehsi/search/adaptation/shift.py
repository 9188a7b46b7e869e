"""Estimating a shift of the wavelengths without labels, and undoing it.

A shift of +3 means that a band really sees what lies 3 nm above its stated centre. Without wavelengths it is in bands.
"""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats, Mask
from edgehsi.core.bands import Bands
from edgehsi.search.adaptation.ridge import ridge
from edgehsi.steps.projection import principal_axes

_MAX_SHIFT_NM = 25
_MAX_SHIFT_SHARE = 0.08  # of the spectral range
_MIN_BANDS = 16
_MIN_SPECTRA = 3
_MAX_SPECTRA = 300
_GRID_STEPS = 25  # on either side of 0
_INTERPOLATED_TAPS = 4
_DONOR_BANDS = 48  # from which those beyond the end of the range are estimated

_SLOPE_WIDTH = 1 / 150  # of the bands, as the deviation of a Gaussian. It hides the smoothing that interpolation does
_MAX_DIRECTIONS = 24
_SHRINKAGE = 0.01

# The evidence is clear if the shift brings nearly all spectra nearer to those of the training, and by a good margin.
_MIN_NEARER_SHARE = 0.8
_MAX_DISTANCE_RATIO = 0.85


@dataclass(frozen=True)
class ShiftEstimate:
    """The shift after which new spectra are most like those of the training."""

    shift: float
    distance_ratio: float
    """The median of each spectrum's squared distance from the training data with the shift, over that without."""
    is_clear: bool


def estimate_shift(known: Floats, new: Floats, bands: Bands) -> ShiftEstimate | None:
    """Compare the slopes of `new` spectra with those of `known` ones. Returns None if there is too little to go by."""
    from scipy.optimize import minimize_scalar

    reach = _MAX_SHIFT_SHARE * float(np.ptp(bands.positions))
    if bands.wavelengths_nm is not None:
        reach = min(reach, _MAX_SHIFT_NM)
    # Only bands that every shift covers are compared, so that no shift wins by leaving something out.
    compared = _interpolation(bands, reach)[1] & _interpolation(bands, -reach)[1]
    if compared.sum() < _MIN_BANDS or len(new) < _MIN_SPECTRA or not len(known):
        return None
    new = new[:: 1 + len(new) // _MAX_SPECTRA]

    slopes = _slopes(known, bands, compared)
    mean = slopes.mean(axis=0)
    variances, axes = principal_axes(slopes - mean)
    axes = axes[:_MAX_DIRECTIONS]
    rest = (variances[len(axes) :].sum() + _SHRINKAGE * variances.sum()) / slopes.shape[1] + 1e-12
    discounts = 1 - rest / (variances[: len(axes)] + rest)

    def distances(shift: float) -> Floats:
        centred = _slopes(_interpolation(bands, shift)[0].apply(new), bands, compared) - mean
        return np.asarray(np.square(centred).sum(axis=1) - np.square(centred @ axes.T) @ discounts + 1e-18)

    def misfit(shift: float) -> float:
        return float(np.log(distances(shift)).mean())

    grid = np.linspace(-reach, reach, 2 * _GRID_STEPS + 1)
    at = int(np.argmin([misfit(each) for each in grid]))
    bounds = (grid[max(at - 1, 0)], grid[min(at + 1, len(grid) - 1)])
    shift = float(minimize_scalar(misfit, bounds=bounds, options={"xatol": reach / 2000}).x)

    ratios = distances(shift) / distances(0)
    ratio = float(np.median(ratios))
    is_inside = 0 < at < len(grid) - 1
    return ShiftEstimate(
        shift, ratio, bool(is_inside and ratio <= _MAX_DISTANCE_RATIO and np.mean(ratios < 1) >= _MIN_NEARER_SHARE)
    )


def undoing(shift: float, bands: Bands, known: Floats) -> Affine:
    """Return the map that undoes a shift.

    The bands that this pushes out of the range are estimated from the nearest others, by regression on `known` spectra.
    """
    interpolation, covered = _interpolation(bands, shift)
    rows: list[tuple[int, Floats]] = [(band, np.ones(1)) for band in range(bands.count)]
    donors = np.flatnonzero(covered)
    for lacking in np.split(np.flatnonzero(~covered), np.flatnonzero(np.diff(np.flatnonzero(~covered)) > 1) + 1):
        if not len(lacking):
            continue
        near = donors[np.argsort(np.abs(donors - lacking.mean()), kind="stable")[:_DONOR_BANDS]]
        # Only the differences to the nearest band are regressed, so that a heavy penalty leaves that band's value.
        level = known[:, near[:1]]
        weights = ridge(known[:, near] - level, known[:, lacking] - level)
        weights[:, 0] += 1 - weights.sum(axis=1)
        for band, own in zip(lacking, weights, strict=True):
            rows[band] = (near.min(), np.bincount(near - near.min(), own).astype(np.float64))
    return interpolation.then(Affine.from_rows(bands.count, rows))


def _interpolation(bands: Bands, shift: float) -> tuple[Affine, Mask]:
    """Return the cubic interpolation that undoes a shift within each segment, and a mask of the bands that it covers.

    It reaches half a band past a segment's ends along a straight line. A band beyond that gets the value there.
    """
    rows: list[tuple[int, Floats]] = []
    covered = []
    for segment in bands.segments:
        centres = bands.positions[segment]
        direction = -1 if centres[-1] < centres[0] else 1
        rising = centres * direction
        half_steps = np.abs(bands.spacing[segment][[0, -1]]) / 2 * (len(centres) > 1)
        wanted = np.clip(rising - shift * direction, rising[0] - half_steps[0], rising[-1] + half_steps[1])
        covered.append(np.abs(rising - shift * direction - wanted) <= 1e-9)

        taps = min(_INTERPOLATED_TAPS, len(centres))
        firsts = np.clip(np.searchsorted(rising, wanted) - taps // 2, 0, len(centres) - taps)
        nodes = rising[firsts[:, None] + np.arange(taps)]
        # Lagrange's weights: for each node, the product over the others of (wanted - other) / (node - other).
        gaps = nodes[:, :, None] - nodes[:, None, :]
        factors = np.divide((wanted[:, None] - nodes)[:, None, :], gaps, out=np.ones_like(gaps), where=gaps != 0)
        weights = factors.prod(axis=2)
        for is_outside, ends in ((wanted < rising[0], [0, 1]), (wanted > rising[-1], [-2, -1])):
            for band in np.flatnonzero(is_outside):
                along = (wanted[band] - rising[ends[0]]) / np.diff(rising[ends])[0]
                weights[band] = 0
                weights[band, ends] = (1 - along, along)
        rows += zip((segment.start + firsts).tolist(), weights, strict=True)
    return Affine.from_rows(bands.count, rows), np.concatenate(covered)


def _slopes(spectra: Floats, bands: Bands, compared: Mask) -> Floats:
    """Return smoothed slopes of unit length within the compared bands, which are blind to brightness and baseline."""
    from scipy.ndimage import gaussian_filter1d

    width = max(_SLOPE_WIDTH * bands.count, 1)
    parts = [spectra[:, segment][:, compared[segment]] for segment in bands.segments if compared[segment].any()]
    slopes = np.hstack([gaussian_filter1d(part, width, axis=1, order=1, mode="nearest") for part in parts])
    return np.asarray(slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300))
