from dataclasses import dataclass
from typing import Any

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.steps.base import Examples, Patch, Pooling

_LONGEST_DELAY = 256
_ENOUGH_DISTANCES = 200_000
NEIGHBOURS = ((0, -1), (-1, -1), (-1, 0), (-1, 1))
"""Left, upper left, above and upper right. Among equally near ones, the first counts."""


@dataclass
class Blocks(Pooling):
    """Replace each spectrum by the mean of its block. A pixel joins its nearest visited neighbour's block if that is
    within `threshold`, which by default is the `quantile` of the distances between neighbours in the training cubes.
    A line is decided `delay` lines later, on the means so far."""

    name = "blocks"
    learned = {"limit": ()}
    threshold: float | None = None
    quantile: float = 0.5
    delay: int = 8

    def __post_init__(self) -> None:
        self.require(self.threshold is None or self.threshold > 0, "threshold must be above 0")
        self.require(0 < self.quantile < 1, f"quantile is between 0 and 1, but is {self.quantile}")
        self.require(
            1 <= self.delay <= _LONGEST_DELAY, f"delay must be from 1 to {_LONGEST_DELAY}, but is {self.delay}"
        )

    def fit(self, examples: Examples) -> None:
        found = [np.zeros(0)]
        for patch in examples.patches() if examples.patches and self.threshold is None else ():
            distances = _distances(patch)[[0, 2]]
            found.append(distances[np.isfinite(distances)])
            if sum(map(len, found)) >= _ENOUGH_DISTANCES:
                break
        self.require(
            self.threshold or sum(map(len, found)), "the training cubes have no sound neighbours to learn from"
        )
        self.limit = np.array(self.threshold or np.quantile(np.concatenate(found), self.quantile))

    @property
    def delay_lines(self) -> int:
        return self.delay

    @property
    def history_lines(self) -> None:
        return None

    def facts(self) -> dict[str, Any]:
        return {"block_threshold": float(f"{self.limit:.6g}")}

    def apply(self, spectra: Floats) -> Floats:
        return spectra

    def apply_to_patch(self, patch: Patch) -> Floats:
        lines, samples = patch.valid.shape
        distances = _distances(patch)
        pixels = np.arange(lines * samples)
        steps = np.array([down * samples + across for down, across in NEIGHBOURS])[distances.argmin(axis=0)]
        blocks = pixels + (steps * (distances.min(axis=0) <= self.limit)).ravel()
        while not np.array_equal(blocks, blocks[blocks]):  # follow the links to each block's first pixel
            blocks = blocks[blocks]
        blocks = np.unique(blocks, return_inverse=True)[1].reshape(lines, samples)
        sums = np.zeros((blocks.max() + 1, patch.values.shape[-1]))
        counts = np.zeros((blocks.max() + 1, 1))
        means = np.empty_like(patch.values)
        for line in range(lines + self.delay):
            if line < lines:
                np.add.at(sums, blocks[line], patch.values[line])
                np.add.at(counts, blocks[line], 1)
            if line >= self.delay:
                means[line - self.delay] = sums[blocks[line - self.delay]] / counts[blocks[line - self.delay]]
        return means


def _distances(patch: Patch) -> Floats:
    """(neighbours, lines, samples), infinite where either pixel is missing."""
    lines, samples = patch.valid.shape
    values = np.pad(patch.values, ((1, 0), (1, 1), (0, 0)))
    valid = np.pad(patch.valid, ((1, 0), (1, 1)))
    distances = []
    for down, across in NEIGHBOURS:
        there = (slice(1 + down, 1 + down + lines), slice(1 + across, 1 + across + samples))
        differences = patch.values - values[there]
        lengths = np.sqrt(np.einsum("lsf,lsf->ls", differences, differences))
        distances.append(np.where(patch.valid & valid[there], lengths, np.inf))
    return np.array(distances)
