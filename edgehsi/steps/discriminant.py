"""The base of the linear classifiers `lda` and `plsda`."""

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Classifier, Decision, largest
from edgehsi.steps.primitives import Largest


class Discriminant(Classifier):
    """A classifier with one affine function for each class, of which the largest wins.

    A subclass's `fit` sets `weights` and `offsets`. If its `score` is "probability", the functions give logarithms.
    """

    learned = {"weights": ("classes", "inputs"), "offsets": ("classes",)}
    weights: Floats
    offsets: Floats

    def decide(self, spectra: Floats) -> Decision:
        return largest(spectra @ self.weights.T + self.offsets, logarithms=self.score == "probability")

    def lower(self) -> list[Primitive]:
        return [Affine.dense(self.weights, self.offsets), Largest(logarithms=self.score == "probability")]
