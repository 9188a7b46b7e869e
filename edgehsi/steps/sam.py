"""The `sam` step: the spectral angle mapper."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Primitive
from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Classifier, Decision, Examples
from edgehsi.steps.primitives import SmallestAngle


@dataclass
class SpectralAngle(Classifier):
    """The class whose mean is nearest in angle. Beyond `max_angle` radians, a pixel gets label 0."""

    name = "sam"
    score = measure = "angle"
    learned = {"means": ("classes", "inputs")}
    max_angle: float | None = None

    def __post_init__(self) -> None:
        self.require(
            self.max_angle is None or 0 < self.max_angle <= 3.1416,
            f"max_angle is in radians, above 0 and up to pi, but is {self.max_angle}",
        )

    def fit(self, examples: Examples) -> None:
        self.means = examples.class_means()
        self.require(
            np.linalg.norm(self.means, axis=1).min() > 1e-9 * np.abs(examples.spectra).max(),
            "a class's mean is zero here, so it has no direction. Leave out the step that centres the spectra",
        )

    def decide(self, spectra: Floats) -> Decision:
        lengths = np.linalg.norm(spectra, axis=1)[:, None] * np.linalg.norm(self.means, axis=1)
        cosines = spectra @ self.means.T / lengths
        angle = np.arccos(np.clip(cosines.max(axis=1), -1, 1))
        rejected = angle > (self.max_angle or np.inf)
        return Decision(cosines.argmax(axis=1), angle, cosines, rejected)

    def explain(self, class_scores: Floats) -> Floats:
        return np.arccos(np.clip(class_scores, -1, 1))

    def lower(self) -> list[Primitive]:
        return [SmallestAngle(self.means, self.max_angle or np.inf)]
