"""Spectral angles in layers, each within its own window of wavelengths."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Floats, Indices, Mask
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Classifier, Decision, Examples
from edgehsi.steps.primitives import SmallestAngle
from edgehsi.steps.sampling import fair_sample

MIN_BANDS = 2

_MAX_LAYERS = 6
_MAX_CLASSES = 64
_MAX_PIXELS = 3000
_MAX_BLOCKS = 24
_BANDS_A_BLOCK = 4
_AS_GOOD = 0.01  # in F1
_DOUBT = 2  # errors that each class is charged with, or the smallest would look perfect in some window by chance


def bands_within(bands: Bands, low: float, high: float) -> Mask:
    return (bands.positions >= low) & (bands.positions <= high)


@dataclass(frozen=True, eq=False)
class LayerSpec:
    """One layer. Its `candidates` are positions of classes: first its own `targets`, then those of later layers."""

    window: Mask
    candidates: Indices
    targets: int

    def directions(self, means: Floats) -> Floats:
        """Of unit length, and zero outside the window."""
        inside = means[self.candidates] * self.window
        return np.asarray(inside / np.linalg.norm(inside, axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class LayeredAngles(SmallestAngle):
    """Decides in the first spec that a target wins within `max_angle`, or else in the last.

    The score and class_scores are that spec's, with a cosine of -1 for the classes of earlier ones.
    """

    layer_specs: tuple[LayerSpec, ...] = ()


@dataclass
class Layered(Classifier):
    """SAM in layers, each within its own window: `windows=[from, to, ...]` in nm, and in `layers` each class's layer,
    from 1 and in the order of the labels. Without them, both are learned. Beyond `max_angle`, a layer keeps nothing."""

    name = "layered"
    score = measure = "angle"
    learned = {"means": ("classes", "inputs"), "limits": ("layers", "ends"), "depths": ("classes",)}
    windows: tuple[float, ...] = ()
    layers: tuple[int, ...] = ()
    max_angle: float | None = None

    def __post_init__(self) -> None:
        count = len(self.windows) // 2
        self.require(len(self.windows) % 2 == 0, "windows takes pairs, as in windows=[630, 763, 528, 722]")
        self.require(all(np.diff(self.windows)[::2] > 0), "each pair in windows must rise")
        self.require(
            set(self.layers) == set(range(1, count + 1)) or (count == 1 and not self.layers),
            f"there are {count} windows, so layers must give each class a number up to {count}, and use them all",
        )
        self.require(self.max_angle is None or 0 < self.max_angle <= 3.1416, "max_angle is in radians, from 0 to pi")

    def connect(self, bands: Bands) -> None:
        super().connect(bands)
        if self.windows:
            self.require_wavelengths()

    def fit(self, examples: Examples) -> None:
        self.means, self.depths = examples.class_means(), np.zeros(examples.classes, np.intp)
        if self.layers:
            self.require(
                len(self.layers) == examples.classes,
                f"layers needs a number for each of the {examples.classes} classes, but has {len(self.layers)}",
            )
            self.depths += np.array(self.layers) - 1
        if self.windows:
            self.limits = np.reshape(self.windows, (-1, 2))
        else:
            suggested = suggest_windows([examples], self.bands)
            whole = np.percentile(self.bands.positions, (0, 100))
            self.limits = np.array([each.window_nm or whole for each in suggested])
            for depth, each in enumerate(suggested):
                self.depths[list(each.targets)] = depth
        self._contests(1e-9 * np.abs(examples.spectra).max())

    def _contests(self, min_length: float = 0.0) -> list[LayerSpec]:
        order = np.argsort(self.depths, kind="stable")
        layer_specs = []
        for depth in np.unique(self.depths):
            low, high = self.limits[depth]
            window = bands_within(self.bands, low, high)
            candidates = order[self.depths[order] >= depth]
            self.require(
                window.sum() >= MIN_BANDS,
                f"an angle needs {MIN_BANDS} bands, but {low:g}-{high:g} holds {window.sum()} of {self.bands}",
            )
            self.require(
                np.linalg.norm(self.means[candidates] * window, axis=1).min() > min_length,
                f"a class's mean is zero in {low:g}-{high:g}, so it has no direction there. Choose another window",
            )
            layer_specs.append(LayerSpec(window, candidates, int(np.count_nonzero(self.depths == depth))))
        return layer_specs

    def decide(self, spectra: Floats) -> Decision:
        """From the last layer to the first, so that an earlier one has the last word."""
        choice = np.zeros(len(spectra), np.intp)
        score = np.empty(len(spectra))
        class_scores = np.empty((len(spectra), len(self.means)))
        limit = self.max_angle or np.inf
        for spec in reversed(self._contests()):
            cosines = spectra @ spec.directions(self.means).T
            cosines /= np.linalg.norm(spectra[:, spec.window], axis=1, keepdims=True)
            winner = cosines.argmax(axis=1)
            angle = np.arccos(np.clip(cosines.max(axis=1), -1, 1))
            taken = ((winner < spec.targets) & (angle <= limit)) | (spec.targets == len(spec.candidates))
            choice[taken], score[taken], class_scores[taken] = spec.candidates[winner[taken]], angle[taken], -1
            class_scores[np.ix_(taken, spec.candidates)] = cosines[taken]
        return Decision(choice, score, class_scores, score > limit)

    def explain(self, class_scores: Floats) -> Floats:
        return np.arccos(np.clip(class_scores, -1, 1))

    def facts(self) -> dict[str, Any]:
        if self.bands.wavelengths_nm is None:
            return {"layers": (self.depths + 1).tolist()}
        return {"windows_nm": self.limits.ravel().tolist(), "layers": (self.depths + 1).tolist()}

    def lower(self) -> list[Primitive]:
        layer_specs = self._contests()
        used = np.any([each.window for each in layer_specs], axis=0)
        narrowed = tuple(LayerSpec(each.window[used], each.candidates, each.targets) for each in layer_specs)
        return [Affine.selection(used), LayeredAngles(self.means[:, used], self.max_angle or np.inf, narrowed)]


@dataclass(frozen=True)
class Suggestion:
    view: int
    window_nm: tuple[float, float] | None
    """None for every band."""
    targets: tuple[int, ...]


def suggest_windows(views: Sequence[Examples], bands: Bands) -> list[Suggestion]:
    """Up to six layers, the easiest classes first. `views` are the same pixels, such as plain and differentiated.

    A layer takes the window in which most classes reach the best F1 that any does, and keeps those, and any other
    that would fare no better in the next layer. Among equally good windows, the widest of the earliest view wins.
    """
    remaining = np.arange(views[0].classes)
    if len(remaining) > _MAX_CLASSES:
        return [Suggestion(0, None, tuple(remaining.tolist()))]
    edges = _block_edges(bands)
    blocks = np.searchsorted(edges[1:-1], bands.positions, side="right")
    spans = sorted(combinations(range(len(edges)), 2), key=lambda span: span[0] - span[1])
    chosen = fair_sample(views[0].targets, _MAX_PIXELS)
    truth = views[0].targets[chosen]
    sums = [_running_sums(view.spectra[chosen], view.class_means(), blocks) for view in views]

    def f1_among(classes: Indices) -> Floats:
        """(spans x views, classes)"""
        pixels = np.flatnonzero(np.isin(truth, classes))
        left = [(dots[:, pixels][..., classes], squares[:, classes]) for dots, squares in sums]
        places = np.searchsorted(classes, truth[pixels])
        return np.array([_f1(dots[b] - dots[a], sq[b] - sq[a], places) for a, b in spans for dots, sq in left])

    layers: list[Suggestion] = []
    while len(remaining):
        scores = f1_among(remaining)
        is_last = len(layers) == _MAX_LAYERS - 1 or len(remaining) <= 2
        clear = (scores >= scores.max() - _AS_GOOD) | is_last
        merit = (scores * clear).sum(axis=1)
        best = int(np.argmax(merit >= merit.max() - 1e-3))
        kept = clear[best]
        if not kept.all():
            kept[~kept] = scores[best, ~kept] >= f1_among(remaining[~kept]).max(axis=0) - _AS_GOOD
        first, stop = spans[best // len(views)]
        view = best % len(views)
        inside = bands.positions[(blocks >= first) & (blocks < stop)]
        window = (_rounded(inside.min(), np.floor), _rounded(inside.max(), np.ceil))
        layers.append(Suggestion(view, None if len(inside) == bands.count else window, tuple(remaining[kept].tolist())))
        remaining = remaining[~kept]
    return layers


def _rounded(nm: float, direction: np.ufunc) -> float:
    return float(direction(nm * 100 + (1e-6 if direction is np.ceil else -1e-6))) / 100


def _block_edges(bands: Bands) -> Floats:
    """Where windows may begin and end. Without wavelengths there is one block."""
    ordered = np.unique(bands.positions)
    count = 1 if bands.wavelengths_nm is None else int(np.clip(len(ordered) // _BANDS_A_BLOCK, 1, _MAX_BLOCKS))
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
    return np.asarray(2 * hits / (found + present + _DOUBT))
