from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Array, Floats, Indices
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Examples, Patch, Pooling, Smoothing

_WIDEST_WINDOW = 63
_MAX_SWEEPS = 32


def window_sums(values: Array, size: int) -> Array:
    """Over size x size pixels of (lines, samples, ...), with nothing beyond the edges."""
    for axis in (0, 1):
        padding = [(size // 2 + 1, size // 2) if each == axis else (0, 0) for each in range(values.ndim)]
        running = np.moveaxis(np.cumsum(np.pad(values, padding), axis=axis), axis, 0)
        values = np.moveaxis(running[size:] - running[:-size], 0, axis)
    return values


def _check_window(step: Pooling | Smoothing, size: int) -> None:
    step.require(
        size % 2 and 3 <= size <= _WIDEST_WINDOW, f"size must be odd, from 3 to {_WIDEST_WINDOW}, but is {size}"
    )


@dataclass
class Context(Pooling):
    """Join each pixel's features to their mean over `size` x `size` pixels. `weight` is the mean's share."""

    name = "context"
    size: int = 5
    weight: float = 0.5

    def __post_init__(self) -> None:
        _check_window(self, self.size)
        self.require(0 < self.weight < 1, f"weight is between 0 and 1, but is {self.weight}")

    @property
    def delay_lines(self) -> int:
        return self.size // 2

    @property
    def output_bands(self) -> Bands:
        return Bands(2 * self.bands.count, breaks=(self.bands.count,))

    @property
    def factors(self) -> tuple[float, float]:
        """For the pixel and for the mean. Both are 1 at equal weight."""
        return (2 - 2 * self.weight) ** 0.5, (2 * self.weight) ** 0.5

    def apply(self, spectra: Floats) -> Floats:
        return np.hstack([spectra * factor for factor in self.factors])

    def apply_to_patch(self, patch: Patch) -> Floats:
        counts = np.maximum(window_sums(patch.valid.astype(np.intp), self.size), 1)
        means = window_sums(patch.values * patch.valid[..., None], self.size) / counts[..., None]
        return np.concatenate([patch.values * self.factors[0], means * self.factors[1]], axis=-1)


@dataclass
class Majority(Smoothing):
    """The commonest label among `size` x `size` pixels. In a tie a pixel keeps its own, or else takes the lowest."""

    name = "majority"
    size: int = 5

    def __post_init__(self) -> None:
        _check_window(self, self.size)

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
        """After a classifier, the examples hold its class_scores."""
        leads = np.diff(np.sort(examples.spectra, axis=1)[:, -2:], axis=1)
        self.usual_lead = np.array(np.median(leads[leads > 0]) if leads.any() else 1.0)

    @property
    def delay_lines(self) -> int:
        return self.sweeps

    @property
    def bonus(self) -> float:
        return float(self.strength * self.usual_lead)

    def smooth(self, choices: Indices, class_scores: Floats) -> Indices:
        classes = np.arange(class_scores.shape[-1])
        taking_part = (choices >= 0) & (choices < len(classes))
        for _ in range(self.sweeps):
            own = (choices[..., None] == classes).astype(np.intp)
            choices = np.where(
                taking_part, (class_scores + self.bonus * (window_sums(own, 3) - own)).argmax(axis=-1), choices
            )
        return choices
