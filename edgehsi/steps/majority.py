"""The `majority` step: a majority filter over the labels."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Floats, Indices
from edgehsi.steps.base import Smoothing
from edgehsi.steps.windows import check_window, window_sums


@dataclass
class Majority(Smoothing):
    """The commonest label among `size` x `size` pixels. In a tie a pixel keeps its own, or else takes the lowest."""

    name = "majority"
    size: int = 5

    def __post_init__(self) -> None:
        check_window(self, self.size)

    @property
    def delay_lines(self) -> int:
        return self.size // 2

    def smooth(self, choices: Indices, class_scores: Floats) -> Indices:
        taking_part = choices >= 0
        most_votes = np.zeros(choices.shape)
        winners = choices.copy()
        for choice in np.unique(choices[taking_part]):
            is_own = choices == choice
            votes = window_sums(is_own.astype(np.intp), self.size) + 0.5 * is_own  # the half vote breaks a tie
            leads = (votes > most_votes) & taking_part
            winners[leads] = choice
            most_votes = np.maximum(votes, most_votes)
        return winners
