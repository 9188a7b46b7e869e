"""Corrections that are learned from samples which were measured on both instruments."""

from collections.abc import Callable

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.search.adaptation.shift import undoing

Correction = Callable[[Floats, Floats], Affine]
"""Learns the map from new spectra to old ones, given pairs of (new, old)."""

_WINDOW_REACH = 5  # bands on either side
_POOLED_SHARE = 1 / 30  # of the bands on either side are learned from too, since instruments differ smoothly
_USUAL_PENALTY = 0.1  # times the spread of the pairs within a window


def corrections(bands: Bands, known: Floats, shift: float | None) -> dict[str, Correction]:
    """List the corrections by their descriptions, the usually best first. `shift` is one that was estimated, if any."""
    first = Affine.identity(bands.count) if shift is None else undoing(shift, bands, known)

    def offset(new: Floats, old: Floats) -> Affine:
        return first.shifted((old - first.apply(new)).mean(axis=0))

    def piecewise(penalty: float) -> Correction:
        return lambda new, old: first.then(_piecewise_standardisation(first.apply(new), old, bands, penalty))

    return {
        "piecewise standardisation": piecewise(_USUAL_PENALTY),
        "an offset for each band": offset,
        "piecewise standardisation with a strong ridge": piecewise(100 * _USUAL_PENALTY),
        "piecewise standardisation with a weak ridge": piecewise(_USUAL_PENALTY / 100),
    }


def _piecewise_standardisation(new: Floats, old: Floats, bands: Bands, penalty: float) -> Affine:
    """Regress each old band on the new ones around it. The ridge pulls towards no change, so few pairs do no harm."""
    from scipy.ndimage import uniform_filter1d

    centred = new - new.mean(axis=0)
    changes = (old - new) - (old - new).mean(axis=0)
    offsets = np.arange(-_WINDOW_REACH, _WINDOW_REACH + 1)
    pooled_bands = 2 * round(_POOLED_SHARE * bands.count) + 1
    rows = []
    for segment in bands.segments:
        own = np.arange(segment.start, segment.stop)
        neighbours = np.clip(own[:, None] + offsets, own[0], own[-1])
        windows = centred[:, neighbours]  # (pairs, bands, offsets)
        scatter = uniform_filter1d(np.einsum("pbi,pbj->bij", windows, windows), pooled_bands, axis=0)
        products = uniform_filter1d(np.einsum("pbi,pb->bi", windows, changes[:, own]), pooled_bands, axis=0)
        ridges = penalty * np.abs(scatter.trace(axis1=1, axis2=2)) / len(offsets) + 1e-300
        weights = np.linalg.solve(scatter + ridges[:, None, None] * np.eye(len(offsets)), products[..., None])[..., 0]
        weights[:, _WINDOW_REACH] += 1
        rows += [
            (near[0], np.bincount(near - near[0], each).astype(float))
            for near, each in zip(neighbours, weights, strict=True)
        ]
    linear = Affine.from_rows(bands.count, rows)
    return linear.shifted((old - linear.apply(new)).mean(axis=0))
