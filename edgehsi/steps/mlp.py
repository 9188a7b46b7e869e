"""The `mlp` step: a multilayer perceptron."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Classifier, Decision, Examples, largest, probabilities
from edgehsi.steps.primitives import Largest, Rectify
from edgehsi.steps.sampling import subsample
from edgehsi.steps.scale import Scale

_MAX_PIXELS = 30_000


@dataclass
class Perceptron(Classifier):
    """scikit-learn's neural network on standardised features, with `hidden` rectified layers and L2 penalty `alpha`."""

    name = "mlp"
    score = measure = "probability"
    learned = {"hidden_weights": ("weights",), "weights": ("classes", "last"), "offsets": ("classes",)}
    hidden: tuple[int, ...] = (64,)
    alpha: float = 1e-4
    epochs: int = 200

    def __post_init__(self) -> None:
        in_range = 1 <= len(self.hidden) <= 8 and all(1 <= size <= 2048 for size in self.hidden)
        self.require(in_range, "hidden takes 1 to 8 layers, each of 1 to 2048 units")
        self.require(self.alpha >= 0 and self.epochs >= 1, "alpha starts at 0, and epochs at 1")

    def fit(self, examples: Examples) -> None:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.neural_network import MLPClassifier

        self.require(examples.classes > 1, "it needs at least 2 classes, but there is 1")
        examples = subsample(examples, _MAX_PIXELS, self.name)
        scale = Scale()
        scale.fit(examples)
        network = MLPClassifier(
            self.hidden, alpha=self.alpha, max_iter=self.epochs, learning_rate_init=0.003, random_state=0
        )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # `epochs` is the user's limit
            network.fit(scale.apply(examples.spectra), examples.targets)

        weights = [each.T for each in network.coefs_]
        offsets = list(network.intercepts_)
        # The standardisation is folded into the first layer.
        weights[0] = weights[0] / scale.deviation
        offsets[0] = offsets[0] - weights[0] @ scale.mean

        self.weights = weights.pop()
        self.offsets = offsets.pop()
        if examples.classes == 2:  # scikit-learn gives one output, for the second class against the first
            self.weights = np.vstack([0 * self.weights, self.weights])
            self.offsets = np.append(0, self.offsets)
        layers = [np.column_stack(layer) for layer in zip(weights, offsets, strict=True)]
        self.hidden_weights = np.concatenate([layer.ravel() for layer in layers])

    def _hidden_layers(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield each hidden layer's (outputs, inputs) weights and its offsets.

        `hidden_weights` holds the layers end to end, each as a flattened matrix whose last column is the offsets.
        """
        start = 0
        for inputs, outputs in pairwise((self.bands.count, *self.hidden)):
            layer = self.hidden_weights[start : start + outputs * (inputs + 1)].reshape(outputs, inputs + 1)
            start += layer.size
            yield layer[:, :-1], layer[:, -1]

    def decide(self, spectra: Floats) -> Decision:
        for weights, offsets in self._hidden_layers():
            spectra = np.maximum(spectra @ weights.T + offsets, 0)
        return largest(spectra @ self.weights.T + self.offsets, logarithms=True)

    def explain(self, class_scores: Floats) -> Floats:
        return probabilities(class_scores)

    def lower(self) -> list[Primitive]:
        hidden: list[Primitive] = []
        for weights, offsets in self._hidden_layers():
            hidden += [Affine.dense(weights, offsets), Rectify()]
        return [*hidden, Affine.dense(self.weights, self.offsets), Largest(logarithms=True)]
