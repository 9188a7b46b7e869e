"""The `anomaly` step: the RX detector, which learns only the good product and finds whatever else comes."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Floats
from edgehsi.core.classes import ClassInfo
from edgehsi.steps.base import Classifier, Decision, Examples
from edgehsi.steps.primitives import BeyondLimit
from edgehsi.steps.sampling import subsample
from edgehsi.steps.whitened_distance import Spread, limit_for

_MAX_PIXELS = 50_000
_MIN_PIXELS = 20
_FOLDS = 5
_MAX_WEIGHTS = 5400  # directions times bands, which keeps the cost of a line within bounds
_MIN_DIRECTIONS = 16
_NOISE_DIRECTIONS = 8  # what lies beyond these shows how noisy each band is
_SHRINKAGE = 1e-4  # only keeps rounding errors from counting


@dataclass
class Anomaly(Classifier):
    """Learn the good product and its belt, without labels. Label 1 is normal, and label 2 foreign, which a share `rate`
    of the good pixels also get. The score is the Mahalanobis distance, scaled so that the limit is 1."""

    name = "anomaly"
    score = "distance"
    measure = "margin"
    needs_labels = False
    fixed_classes = (ClassInfo(1, "normal", (0, 158, 115), True), ClassInfo(2, "foreign", (213, 94, 0), False))
    model_format = 2
    learned = {
        "mean": ("inputs",),
        "noise": ("inputs",),
        "basis": ("directions", "inputs"),
        "gains": ("directions",),
        "limit": (),
    }
    rate: float = 0.001

    def __post_init__(self) -> None:
        self.require(0 < self.rate < 1, f"rate is a share between 0 and 1, but is {self.rate}")

    def fit(self, examples: Examples) -> None:
        """Measure how the pixels scatter, and set the limit by stretches of them that were held out."""
        examples = Examples(examples.spectra, np.zeros_like(examples.targets), 1, groups=examples.groups)
        examples = subsample(examples, _MAX_PIXELS)
        self.require(
            len(examples.targets) >= _MIN_PIXELS, f"it needs at least {_MIN_PIXELS} spectra of the good product"
        )

        folds = examples.folds(_FOLDS)
        held_out = []
        for fold in np.unique(folds):
            self._measure(examples.take(folds != fold))
            held_out.append(self.decide(examples.spectra[folds == fold]).score ** 2)
        self._measure(examples)
        self.limit: Floats = self.limit * limit_for(np.concatenate(held_out), self.rate)

    def _measure(self, examples: Examples) -> None:
        """Set the learned arrays, with a limit of one standard deviation."""
        self.require_variety(examples)
        rough = Spread.of(examples, min(_NOISE_DIRECTIONS, max(self.bands.count // 4, 1)))
        self.mean = rough.mean
        centred = examples.spectra - self.mean
        # In units of each band's noise, what lies outside the main directions is of one size, as the distance assumes.
        noise = (centred - rough.coordinates @ rough.basis).std(axis=0)
        self.noise = np.maximum(noise, max(0.1 * float(np.median(noise)), 1e-4 * float(centred.std())))

        directions = max(_MAX_WEIGHTS // self.bands.count, _MIN_DIRECTIONS)
        spread = Spread.of(Examples(centred / self.noise, examples.targets, 1), directions)
        whitening, variance = spread.whitening(_SHRINKAGE)
        self.basis = spread.basis
        self.gains = np.linalg.norm(whitening, axis=0)  # with one class, the directions are uncorrelated already
        self.limit = np.array(variance)

    def decide(self, spectra: Floats) -> Decision:
        scaled = (spectra - self.mean) / self.noise
        coordinates = scaled @ self.basis.T
        rest = scaled - coordinates @ self.basis
        distance = np.sqrt((np.square(coordinates * self.gains).sum(axis=1) + np.square(rest).sum(axis=1)) / self.limit)
        return Decision((distance > 1).astype(np.intp), distance, np.column_stack([1 - distance, distance - 1]))

    def lower(self) -> list[Primitive]:
        scaling = Affine.diagonal(1 / self.noise, -self.mean / self.noise)
        return [scaling, BeyondLimit(self.basis, self.gains, float(self.limit))]
