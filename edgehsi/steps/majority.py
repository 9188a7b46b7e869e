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
        best = np.zeros(choices.shape)
        winners = choices.copy()
        for choice in np.unique(choices[choices >= 0]):
            votes = window_sums((choices == choice).astype(np.intp), self.size) + 0.5 * (choices == choice)
            winners[(votes > best) & (choices >= 0)], best = choice, np.maximum(votes, best)
        return winners
