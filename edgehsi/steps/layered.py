"""Spectral angles in layers, each within its own window of wavelengths."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from edgehsi.core.arrays import Floats, Indices, Mask
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Examples
from edgehsi.steps.sampling import fair_sample

LEAST_BANDS = 2

_MOST_LAYERS, _MOST_CLASSES, _MOST_PIXELS, _MOST_BLOCKS = 4, 64, 3000, 24
_BANDS_A_BLOCK = 4
_AS_GOOD = 0.01  # in F1


def bands_within(bands: Bands, low: float, high: float) -> Mask:
    return (bands.positions >= low) & (bands.positions <= high)


@dataclass(frozen=True)
class Suggestion:
    view: int
    window_nm: tuple[float, float] | None
    """None for every band."""
    targets: tuple[int, ...]


def suggest_windows(views: Sequence[Examples], bands: Bands) -> list[Suggestion]:
    """Up to four layers, the easiest classes first. `views` are the same pixels, such as plain and differentiated.

    A layer takes the window in which some class has the best F1 against all that remain, and with it every class
    that no other window serves better. Among equally good windows, the widest of the earliest view wins.
    """
    remaining = np.arange(views[0].classes)
    if len(remaining) > _MOST_CLASSES:
        return [Suggestion(0, None, tuple(remaining.tolist()))]
    edges = _block_edges(bands)
    blocks = np.searchsorted(edges[1:-1], bands.positions, side="right")
    spans = sorted(combinations(range(len(edges)), 2), key=lambda span: span[0] - span[1])
    chosen = fair_sample(views[0].targets, _MOST_PIXELS)
    truth = views[0].targets[chosen]
    sums = [_running_sums(view.spectra[chosen], view.class_means(), blocks) for view in views]
    layers: list[Suggestion] = []
    while len(remaining):
        pixels = np.flatnonzero(np.isin(truth, remaining))
        left = [(dots[:, pixels][..., remaining], squares[:, remaining]) for dots, squares in sums]
        places = np.searchsorted(remaining, truth[pixels])
        scores = np.array(
            [_f1(dots[b] - dots[a], squares[b] - squares[a], places) for a, b in spans for dots, squares in left]
        )
        is_last = len(layers) == _MOST_LAYERS - 1 or len(remaining) <= 2
        served = np.full(scores.shape, True) if is_last else scores >= scores.max(axis=0) - _AS_GOOD
        easiest = scores.max(axis=0).argmax()
        merit = scores.mean(axis=1) if is_last else np.where(served[:, easiest], (scores * served).sum(axis=1), -1)
        best = int(np.argmax(merit >= merit.max() - 1e-3))
        (first, stop), view = spans[best // len(views)], best % len(views)
        inside = bands.positions[(blocks >= first) & (blocks < stop)]
        window = (
            None if len(inside) == bands.count else (_rounded(inside.min(), np.floor), _rounded(inside.max(), np.ceil))
        )
        layers.append(Suggestion(view, window, tuple(remaining[served[best]].tolist())))
        remaining = remaining[~served[best]]
    return layers


def _rounded(nm: float, direction: np.ufunc) -> float:
    return float(direction(nm * 100 + (1e-6 if direction is np.ceil else -1e-6))) / 100


def _block_edges(bands: Bands) -> Floats:
    """Where windows may begin and end. Without wavelengths there is one block."""
    ordered = np.unique(bands.positions)
    count = 1 if bands.wavelengths_nm is None else int(np.clip(len(ordered) // _BANDS_A_BLOCK, 1, _MOST_BLOCKS))
    return np.append(ordered[np.arange(count) * len(ordered) // count], np.inf)


def _running_sums(spectra: Floats, means: Floats, blocks: Indices) -> tuple[Floats, Floats]:
    """Over the blocks before each edge: (edges, pixels, classes) products, and (edges, classes) squares of means."""
    parts = [blocks == block for block in range(-1, blocks.max() + 1)]
    dots = np.cumsum([spectra[:, part] @ means[:, part].T for part in parts], axis=0)
    return dots, np.cumsum([np.square(means[:, part]).sum(axis=1) for part in parts], axis=0)


def _f1(dots: Floats, squares: Floats, truth: Indices) -> Floats:
    """Of each class, when pixels go to the mean nearest in angle. A window in which a mean is zero scores nothing."""
    classes = len(squares)
    if squares.min() <= 1e-14 * squares.max():
        return np.zeros(classes)
    choice = (dots / np.sqrt(squares)).argmax(axis=1)
    hits, found, present = (np.bincount(each, minlength=classes) for each in (truth[choice == truth], choice, truth))
    return np.asarray(2 * hits / (found + present))
