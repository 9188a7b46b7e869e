"""The `mrf` step: a Markov random field over the class scores, solved by iterated conditional modes."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Array, Floats, Indices
from edgehsi.steps.base import Examples, Smoothing
from edgehsi.steps.windows import window_sums

_MAX_SWEEPS = 32


@dataclass
class MarkovField(Smoothing):
    """A Markov random field over the class scores, by `sweeps` rounds of conditional modes. Each of a pixel's eight
    neighbours adds `strength` to its class, in units of the usual lead of the best class over the second."""

    name = "mrf"
    learned = {"usual_lead": (), "in_turn": ()}
    learned_since_format_2 = ("in_turn",)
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
        self.in_turn: Array | None = np.array(1)

    @property
    def history_lines(self) -> int | None:
        return self.sweeps if self.in_turn is None else None

    @property
    def delay_lines(self) -> int:
        return self.sweeps

    @property
    def bonus(self) -> float:
        """What each neighbour adds to the score of its own class."""
        return float(self.strength * self.usual_lead)

    def smooth(self, choices: Indices, class_scores: Floats) -> Indices:
        """Revise the pixels in turn: line by line, and in a line first the even samples and then the odd ones.

        No two neighbours change at once, so each change lowers the field's energy, and the sweeps converge. Models of
        format 1 revise all pixels at once, and keep doing so.
        """
        choices = choices.copy()
        for _ in range(self.sweeps):
            if self.in_turn is None:
                choices = self._best_given_neighbours(choices, class_scores)
                continue
            for line in range(len(choices)):
                around = slice(max(line - 1, 0), line + 2)
                for parity in (0, 1):
                    best = self._best_given_neighbours(choices[around], class_scores[around])
                    choices[line, parity::2] = best[line - around.start, parity::2]
        return choices

    def _best_given_neighbours(self, choices: Indices, class_scores: Floats) -> Indices:
        classes = np.arange(class_scores.shape[-1])
        one_hot = (choices[..., None] == classes).astype(np.intp)
        neighbours_in_class = window_sums(one_hot, 3) - one_hot
        best = (class_scores + self.bonus * neighbours_in_class).argmax(axis=-1)
        return np.where((choices >= 0) & (choices < len(classes)), best, choices)
