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
_PENALTIES = {"strong": 1.0, "medium": 1e-2, "weak": 1e-4}  # times the spread of the pairs within a window


def corrections(bands: Bands, known: Floats, shift: float | None) -> dict[str, Correction]:
    """List the corrections by their descriptions, the simplest first. `shift` is one that was estimated, if any."""
    first = Affine.identity(bands.count) if shift is None else undoing(shift, bands, known)

    def offset(new: Floats, old: Floats) -> Affine:
        return first.shifted((old - first.apply(new)).mean(axis=0))

    def piecewise(penalty: float) -> Correction:
        return lambda new, old: first.then(_piecewise_standardisation(first.apply(new), old, bands, penalty))

    listed: dict[str, Correction] = {"an offset for each band": offset}
    for name, penalty in _PENALTIES.items():
        listed[f"piecewise standardisation with a {name} ridge"] = piecewise(penalty)
    return listed


def _piecewise_standardisation(new: Floats, old: Floats, bands: Bands, penalty: float) -> Affine:
    """Regress each old band on the new ones around it. The ridge pulls towards no change, so few pairs do no harm."""
    centred = new - new.mean(axis=0)
    changes = (old - new) - (old - new).mean(axis=0)
    rows = []
    for segment in bands.segments:
        for band in range(segment.start, segment.stop):
            start = max(band - _WINDOW_REACH, segment.start)
            window = centred[:, start : min(band + _WINDOW_REACH + 1, segment.stop)]
            scatter = window.T @ window
            ridge = (penalty * scatter.trace() / len(scatter) + 1e-300) * np.eye(len(scatter))
            taps = np.linalg.solve(scatter + ridge, window.T @ changes[:, band])
            taps[band - start] += 1
            rows.append((start, taps))
    linear = Affine.from_rows(bands.count, rows)
    return linear.shifted((old - linear.apply(new)).mean(axis=0))
