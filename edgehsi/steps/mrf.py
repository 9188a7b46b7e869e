"""The `mrf` step: a Markov random field over the class scores, solved by iterated conditional modes."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Floats, Indices
from edgehsi.steps.base import Examples, Smoothing
from edgehsi.steps.windows import window_sums

_MAX_SWEEPS = 32


@dataclass
class MarkovField(Smoothing):
    """A Markov random field over the class scores, by `sweeps` rounds of conditional modes. Each of a pixel's eight
    neighbours adds `strength` to its class, in units of the usual lead of the best class over the second."""

    name = "mrf"
    learned = {"usual_lead": ()}
    strength: float = 1.0
    sweeps: int = 4

    def __post_init__(self) -> None:
        self.require(self.strength > 0, f"strength must be above 0, but is {self.strength}")
        self.require(1 <= self.sweeps <= _MAX_SWEEPS, f"sweeps must be from 1 to {_MAX_SWEEPS}, but is {self.sweeps}")

    def fit(self, examples: Examples) -> None:
        """Learn the median lead of the best class over the second. After a classifier, examples hold class scores."""
        best_two = np.sort(examples.spectra, axis=1)[:, -2:]
        leads = np.diff(best_two, axis=1)
        self.usual_lead = np.array(np.median(leads[leads > 0]) if leads.any() else 1.0)

    @property
    def delay_lines(self) -> int:
        return self.sweeps

    @property
    def bonus(self) -> float:
        """What each neighbour adds to the score of its own class."""
        return float(self.strength * self.usual_lead)

    def smooth(self, choices: Indices, class_scores: Floats) -> Indices:
        classes = np.arange(class_scores.shape[-1])
        taking_part = (choices >= 0) & (choices < len(classes))
        for _ in range(self.sweeps):
            one_hot = (choices[..., None] == classes).astype(np.intp)
            neighbours_in_class = window_sums(one_hot, 3) - one_hot
            best = (class_scores + self.bonus * neighbours_in_class).argmax(axis=-1)
            choices = np.where(taking_part, best, choices)
        return choices
