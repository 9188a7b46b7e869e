"""The `layered` step: spectral angles in layers, each within its own window of wavelengths.

Each class belongs to one layer. In a layer's window, a pixel is compared with that layer's classes (its targets) and
with those of all later layers. If a target is nearest, the pixel gets that class. Otherwise it goes on to the next
layer. `suggest_windows` learns the layers and their windows from labelled pixels.
"""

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
"""The fewest bands in a window that give an angle."""

_MAX_LAYERS = 6
_MAX_CLASSES = 64  # more than this are not searched, and get one layer over every band
_MAX_PIXELS = 3000
_MAX_BLOCKS = 24
_BANDS_PER_BLOCK = 4
_F1_TOLERANCE = 0.01  # scores that differ by less are equally good
_PRIOR_ERRORS = 2  # charged to each class, or the smallest would look perfect in some window by chance


def bands_within(bands: Bands, low: float, high: float) -> Mask:
    """Return which bands lie from `low` to `high`, both included."""
    return (bands.positions >= low) & (bands.positions <= high)


@dataclass(frozen=True, eq=False)
class LayerSpec:
    """One layer: the bands that it looks at, and the classes that compete in it."""

    window: Mask
    """The bands over which angles are measured."""
    candidates: Indices
    """The indices of the classes that compete: first the layer's own, then those of later layers."""
    targets: int
    """How many of the candidates are the layer's own."""

    def directions(self, means: Floats) -> Floats:
        """Return the candidates' `means`, (candidates, bands), zero outside the window and of unit length."""
        inside = means[self.candidates] * self.window
        return np.asarray(inside / np.linalg.norm(inside, axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class LayeredAngles(SmallestAngle):
    """The primitive that decides in the first layer that a target wins within `max_angle`, or else in the last.

    The score and the class scores are that layer's, with a cosine of -1 for the classes of earlier layers.
    """

    layer_specs: tuple[LayerSpec, ...] = ()


@dataclass
class Layered(Classifier):
    """SAM in layers, each within its own window: `windows=[from, to, ...]` in nm, and in `layers` each class's layer,
    from 1 and in the order of the labels. Without them, both are learned. Beyond `max_angle`, a layer keeps nothing."""

    name = "layered"
    score = measure = "angle"
    # `limits` holds each layer's window, and `depths` each class's layer, from 0.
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
        self.means = examples.class_means()
        self.depths = np.zeros(examples.classes, np.intp)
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

        self._layer_specs(min_length=1e-9 * np.abs(examples.spectra).max())  # only for its checks

    def _layer_specs(self, min_length: float = 0.0) -> list[LayerSpec]:
        """Return the layers in order.

        Raises InputError if a window has too few bands, or a class's mean is no longer than `min_length` in it.
        """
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
            targets = int(np.count_nonzero(self.depths == depth))
            layer_specs.append(LayerSpec(window, candidates, targets))
        return layer_specs

    def decide(self, spectra: Floats) -> Decision:
        """Classify from the last layer to the first, so that an earlier layer overwrites a later one's result."""
        choice = np.zeros(len(spectra), np.intp)
        score = np.empty(len(spectra))
        class_scores = np.empty((len(spectra), len(self.means)))
        limit = self.max_angle or np.inf
        for spec in reversed(self._layer_specs()):
            cosines = spectra @ spec.directions(self.means).T
            cosines /= np.linalg.norm(spectra[:, spec.window], axis=1, keepdims=True)
            winner = cosines.argmax(axis=1)
            angle = np.arccos(np.clip(cosines.max(axis=1), -1, 1))

            is_last_layer = spec.targets == len(spec.candidates)
            target_wins = (winner < spec.targets) & (angle <= limit)
            taken = target_wins | is_last_layer
            choice[taken] = spec.candidates[winner[taken]]
            score[taken] = angle[taken]
            class_scores[taken] = -1  # stays for the classes of earlier layers
            class_scores[np.ix_(taken, spec.candidates)] = cosines[taken]
        return Decision(choice, score, class_scores, score > limit)

    def explain(self, class_scores: Floats) -> Floats:
        return np.arccos(np.clip(class_scores, -1, 1))

    def facts(self) -> dict[str, Any]:
        if self.bands.wavelengths_nm is None:
            return {"layers": (self.depths + 1).tolist()}
        return {"windows_nm": self.limits.ravel().tolist(), "layers": (self.depths + 1).tolist()}

    def lower(self) -> list[Primitive]:
        layer_specs = self._layer_specs()
        used = np.any([each.window for each in layer_specs], axis=0)
        narrowed = tuple(LayerSpec(each.window[used], each.candidates, each.targets) for each in layer_specs)
        return [Affine.selection(used), LayeredAngles(self.means[:, used], self.max_angle or np.inf, narrowed)]


@dataclass(frozen=True)
class SuggestedLayer:
    """One layer that `suggest_windows` proposes."""

    view: int
    """The index of the view in which the layer works best."""
    window_nm: tuple[float, float] | None
    """The lowest and highest wavelength, or None for every band."""
    targets: tuple[int, ...]
    """The indices of the classes that the layer decides."""


def suggest_windows(views: Sequence[Examples], bands: Bands) -> list[SuggestedLayer]:
    """Propose up to six layers, with the easiest classes first.

    `views` are the same pixels in different forms, such as unchanged and differentiated. A layer takes the window in
    which most classes reach the best F1 that any does, and keeps those, and any other that would fare no better in the
    next layer. Among equally good windows, the widest of the earliest view wins.
    """
    remaining = np.arange(views[0].classes)
    if len(remaining) > _MAX_CLASSES:
        return [SuggestedLayer(0, None, tuple(remaining.tolist()))]

    # The bands are grouped in blocks, and every span of whole blocks is tried as a window, widest first.
    edges = _block_edges(bands)
    blocks = np.searchsorted(edges[1:-1], bands.positions, side="right")
    spans = sorted(combinations(range(len(edges)), 2), key=lambda span: span[0] - span[1])

    chosen = fair_sample(views[0].targets, _MAX_PIXELS)
    truth = views[0].targets[chosen]
    sums = [_running_sums(view.spectra[chosen], view.class_means(), blocks) for view in views]

    def f1_among(classes: Indices) -> Floats:
        """Return the F1 of these classes when they alone compete, (spans x views, classes)."""
        pixels = np.flatnonzero(np.isin(truth, classes))
        their_sums = [(dots[:, pixels][..., classes], squares[:, classes]) for dots, squares in sums]
        their_truth = np.searchsorted(classes, truth[pixels])
        rows = []
        for first, stop in spans:
            for dots, squares in their_sums:
                rows.append(_f1(dots[stop] - dots[first], squares[stop] - squares[first], their_truth))
        return np.array(rows)

    layers: list[SuggestedLayer] = []
    while len(remaining):
        scores = f1_among(remaining)
        is_last = len(layers) == _MAX_LAYERS - 1 or len(remaining) <= 2
        qualifies = (scores >= scores.max() - _F1_TOLERANCE) | is_last
        merit = (scores * qualifies).sum(axis=1)
        best = int(np.argmax(merit >= merit.max() - 1e-3))  # the first of the equally good

        kept = qualifies[best]
        if not kept.all():
            best_in_next_layer = f1_among(remaining[~kept]).max(axis=0)
            kept[~kept] = scores[best, ~kept] >= best_in_next_layer - _F1_TOLERANCE

        first, stop = spans[best // len(views)]
        view = best % len(views)
        window_nm = _window_around(bands, (blocks >= first) & (blocks < stop))
        layers.append(SuggestedLayer(view, window_nm, tuple(remaining[kept].tolist())))
        remaining = remaining[~kept]
    return layers


def _window_around(bands: Bands, inside: Mask) -> tuple[float, float] | None:
    """Return the range of these bands, rounded outwards to 0.01 nm, or None if they are all the bands."""
    if inside.all():
        return None
    positions = bands.positions[inside]
    low = float(np.floor(positions.min() * 100 - 1e-6)) / 100
    high = float(np.ceil(positions.max() * 100 + 1e-6)) / 100
    return low, high


def _block_edges(bands: Bands) -> Floats:
    """Return the positions at which windows may begin and end. Without wavelengths there is one block."""
    ordered = np.unique(bands.positions)
    count = 1
    if bands.wavelengths_nm is not None:
        count = int(np.clip(len(ordered) // _BANDS_PER_BLOCK, 1, _MAX_BLOCKS))
    first_bands = np.arange(count) * len(ordered) // count
    return np.append(ordered[first_bands], np.inf)


def _running_sums(spectra: Floats, means: Floats, blocks: Indices) -> tuple[Floats, Floats]:
    """Sum over the blocks before each edge, so that any window's sums are the difference of two rows.

    Returns the dot products of spectra and means, (edges, pixels, classes), and the means' squares, (edges, classes).
    """
    parts = [blocks == block for block in range(-1, blocks.max() + 1)]  # the first is empty, so the sums start at 0
    dots = np.cumsum([spectra[:, part] @ means[:, part].T for part in parts], axis=0)
    squares = np.cumsum([np.square(means[:, part]).sum(axis=1) for part in parts], axis=0)
    return dots, squares


def _f1(dots: Floats, squares: Floats, truth: Indices) -> Floats:
    """Return each class's F1 when pixels go to the mean nearest in angle, from one window's sums.

    A window in which a mean is zero scores nothing.
    """
    classes = len(squares)
    if squares.min() <= 1e-14 * squares.max():
        return np.zeros(classes)
    choice = (dots / np.sqrt(squares)).argmax(axis=1)
    hits = np.bincount(truth[choice == truth], minlength=classes)
    found = np.bincount(choice, minlength=classes)
    present = np.bincount(truth, minlength=classes)
    return np.asarray(2 * hits / (found + present + _PRIOR_ERRORS))
