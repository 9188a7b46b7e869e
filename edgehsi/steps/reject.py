"""The `reject` step: novelty detection, for pixels of a material that the model was not trained on.

Each class is described by one or a few centres. A pixel is rejected if it is beyond the limit of every centre.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from edgehsi.core.affine import Primitive
from edgehsi.core.arrays import Floats, Indices, Mask
from edgehsi.core.line import Flag
from edgehsi.steps.base import Examples, Filter
from edgehsi.steps.primitives import Novelty
from edgehsi.steps.sampling import subsample
from edgehsi.steps.whitened_distance import Spread, distances_to_centres, limit_for

_MAX_PIXELS = 20_000
_MIN_HELD_OUT_PIXELS = 10
_FOLDS = 10  # with fewer, so much is held out that the limit comes out too wide
_PRIOR_PIXELS = 3  # the weight of all classes together in each class's usual distance
_MAX_DIRECTIONS = 24
_MAX_CENTRES_PER_CLASS = 8
_PIXELS_PER_CENTRE = 8
_FLOAT32_ROUNDING = 1e-5
_MAX_TURNS = 6
_CLEAR_LEAD = 4  # in squared distance. A smaller one is not worth a variant that may bear drift worse
_MIN_GAIN = 0.03  # in the share caught, for another variant to replace the first


class Variant(NamedTuple):
    """One way to measure the distance from a class."""

    shrinkage: float
    has_several_centres: bool
    has_own_limits: bool
    """Whether each class's limit is a multiple of its own usual distance, so that a noisy class does not loosen the
    others. A shared limit bears drift better, which adds the same distance to tight classes as to loose ones."""


VARIANTS = tuple(
    Variant(shrinkage, *more) for more in product((False, True), repeat=2) for shrinkage in (0.2, 0.01, 1.0)
)
"""Those that training chooses among. The first, the pooled and shrunk Mahalanobis distance, is the usual one."""


class _Description(NamedTuple):
    """The classes in one variant. The limits of `novelty` are the squared distance that counts as 1."""

    novelty: Novelty
    owners: Indices
    """The class of each centre."""


@dataclass
class Reject(Filter):
    """None of these: label 0 for a pixel unlike every class, and for a share `rate` of the pixels that are of one.
    It judges the features where it stands. Written last, it goes before the classifier and its pca or mnf."""

    name = "reject"
    reason = Flag.REJECTED
    learned = {
        "mean": ("inputs",),
        "basis": ("directions", "inputs"),
        "centres": ("centres", "directions"),
        "limits": ("centres",),
        "whitening": ("directions", "directions"),
        "caught": ("turns",),
    }
    learned_since_format_2 = ("whitening", "caught")
    rate: float = 0.05

    def __post_init__(self) -> None:
        self.require(0 < self.rate < 1, f"rate is a share between 0 and 1, but is {self.rate}")

    def fit(self, examples: Examples, variants: Sequence[Variant] = VARIANTS) -> None:
        """Choose a variant, and find its centres and the limits that reject a share `rate` of the pixels.

        The limits come from objects that were held out, because those that shaped the centres lie too near them.
        No unknown material is at hand, so each class in turn stands in for one: `caught` is the share of each that
        is rejected when it is left out.
        """
        examples = subsample(examples, max(_MAX_PIXELS, examples.classes))
        self.require_variety(examples)
        measures = list(dict.fromkeys(variant._replace(has_own_limits=False) for variant in variants))
        distances, targets = self._held_out_distances(examples, measures)
        to_class = [distances[measures.index(variant._replace(has_own_limits=False))] for variant in variants]
        limits = np.array([self._class_limits(*pair, targets) for pair in zip(variants, to_class, strict=True)])

        best = 0
        self.caught: Floats | None = None
        caught = _shares_caught(examples, variants, limits) if len(variants) > 1 else ()
        if len(caught):
            # A few classes are a small sample, so a gain counts only as far as it exceeds its standard error.
            graded = np.mean(caught, axis=2)
            gains = graded - graded[:, :1]
            sure_gains = gains.mean(axis=0) - gains.std(axis=0) / np.sqrt(max(len(gains) - 1, 1))
            best = int(sure_gains.argmax()) if len(gains) > 1 and sure_gains.max() > _MIN_GAIN else 0
            self.caught = np.array(caught)[:, best, 0]

        novelty, owners = next(_describe_classes(examples, [variants[best]]))
        self.mean = novelty.mean
        self.basis = novelty.basis
        self.centres = novelty.centres
        self.whitening = novelty.whitening
        # This counts only for data without noise.
        rounding = _FLOAT32_ROUNDING * np.square(novelty.centres).sum(axis=1).max()
        self.limits = np.maximum(novelty.limits * limits[best, owners], rounding)

    def _held_out_distances(self, examples: Examples, variants: Sequence[Variant]) -> tuple[Floats, Indices]:
        """Cross-validate each pixel's squared distance to the nearest centre of each class.

        Returns those, (variants, pixels, classes), and the pixels' targets. Pixels stay in training if nothing else
        would be left of their class.
        """
        folds = examples.folds(_FOLDS)
        distances = []
        targets = []
        for fold in np.unique(folds):
            remaining = np.bincount(examples.targets[folds != fold], minlength=examples.classes)
            held = (folds == fold) & (remaining[examples.targets] > 0)
            if held.any() and np.ptp(examples.spectra[~held], axis=0).any():
                descriptions = _describe_classes(examples.take(~held), variants)
                distances.append([_to_classes(each, examples.spectra[held]) for each in descriptions])
                targets.append(examples.targets[held])
        self.require(
            sum(map(len, targets)) >= _MIN_HELD_OUT_PIXELS,
            "it needs several spectra of each class. With a library, use sam(max_angle=...)",
        )
        return np.concatenate(distances, axis=1), np.concatenate(targets)

    def _class_limits(self, variant: Variant, to_class: Floats, targets: Indices) -> Floats:
        usual = _usual_distances(to_class, targets) if variant.has_own_limits else np.ones(to_class.shape[1])
        return usual * limit_for((to_class / usual).min(axis=1), self.rate)

    def _novelty(self) -> Novelty:
        return Novelty(self.mean, self.basis, self.centres, self.limits, self.whitening)

    def excludes(self, spectra: Floats) -> Mask:
        is_near = distances_to_centres(self._novelty(), spectra) <= self.limits
        return np.asarray(~is_near.any(axis=1))

    def lower(self) -> list[Primitive]:
        return [self._novelty()]

    def facts(self) -> dict[str, Any]:
        if self.caught is None:
            return {}
        return {"unknowns_caught": f"about {self.caught.mean():.0%}, if they are as distinct as the classes are"}


def _shares_caught(examples: Examples, variants: Sequence[Variant], limits: Floats) -> list[Floats]:
    """Return how much of each left-out class is beyond the (variants, classes) limits, as (variants, margins).

    The distance is measured anew without that class. With it, the main directions would hold just what sets it apart,
    as they never do for a real unknown. Of many classes, several are left out at a time.
    """
    shares = []
    for turn in range(min(examples.classes, _MAX_TURNS)):
        is_known = np.arange(examples.classes) % _MAX_TURNS != turn
        known = examples.take(is_known[examples.targets])
        if len(known.targets) < _MIN_HELD_OUT_PIXELS or not np.ptp(known.spectra, axis=0).any():
            continue
        known = Examples(known.spectra, np.cumsum(is_known)[known.targets] - 1, int(is_known.sum()))
        unknown = examples.spectra[~is_known[examples.targets]]
        pairs = zip(_describe_classes(known, variants), limits[:, is_known], strict=True)
        multiples = np.array([(_to_classes(each, unknown) / (own + 1e-300)).min(axis=1) for each, own in pairs])
        # Every variant may catch all of it, so a second margin shows one that would also catch far fainter unknowns.
        margins = (1, _CLEAR_LEAD * max(np.median(multiples[0]), 1))
        shares.append((multiples[..., None] > margins).mean(axis=1))
    return shares


def _describe_classes(examples: Examples, variants: Sequence[Variant]) -> Iterator[_Description]:
    """Yield the centres of all classes in each variant."""
    spread = Spread.of(examples, _MAX_DIRECTIONS)
    by_class = [spread.coordinates[examples.targets == target] for target in range(examples.classes)]
    centres = {False: [own.mean(axis=0, keepdims=True) for own in by_class]}
    if any(variant.has_several_centres for variant in variants):
        whitening, _ = spread.whitening(VARIANTS[0].shrinkage)
        centres[True] = [_clusters(own @ whitening.T) @ np.linalg.inv(whitening).T for own in by_class]

    for variant in variants:
        whitening, variance = spread.whitening(variant.shrinkage)
        own_centres = centres[variant.has_several_centres]
        owners = np.repeat(np.arange(examples.classes), [len(each) for each in own_centres])
        novelty = Novelty(
            spread.mean, spread.basis, np.vstack(own_centres) @ whitening.T, np.full(len(owners), variance), whitening
        )
        yield _Description(novelty, owners)


def _clusters(points: Floats) -> Floats:
    """Return a few k-means centres. A search fits thousands of these, so SciPy's is used, which starts far quicker."""
    from scipy.cluster.vq import kmeans

    wanted = min(len(points) // _PIXELS_PER_CENTRE, _MAX_CENTRES_PER_CLASS)
    if wanted < 2:
        return np.asarray(points.mean(axis=0, keepdims=True))
    size = float(points.std()) or 1
    starts = points[np.linspace(0, len(points) - 1, wanted).astype(int)]
    return np.asarray(kmeans(points / size, starts / size, thresh=1e-2)[0] * size)


def _to_classes(description: _Description, spectra: Floats) -> Floats:
    """Return the squared distance to the nearest centre of each class, (pixels, classes)."""
    to_centre = distances_to_centres(description.novelty, spectra) / description.novelty.limits
    first_centres = np.flatnonzero(np.diff(description.owners, prepend=-1))
    return np.asarray(np.minimum.reduceat(to_centre, first_centres, axis=1))


def _usual_distances(to_class: Floats, targets: Indices) -> Floats:
    """Return each class's geometric mean of its own pixels' distances. A class with few pixels leans on the others."""
    pixels, classes = to_class.shape
    logarithms = np.log(to_class[np.arange(pixels), targets] + 1e-9 * to_class.mean())
    sums = np.bincount(targets, weights=logarithms, minlength=classes)
    counts = np.bincount(targets, minlength=classes)
    return np.asarray(np.exp((sums + _PRIOR_PIXELS * logarithms.mean()) / (counts + _PRIOR_PIXELS)))
