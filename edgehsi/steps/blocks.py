"""The `blocks` step, which grows regions of similar pixels line by line, and averages their spectra."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from edgehsi.core.arrays import Floats, Indices
from edgehsi.steps.base import Examples, Patch, Pooling

_MAX_DELAY = 256
_ENOUGH_DISTANCES = 200_000
NEIGHBOURS = ((0, -1), (-1, -1), (-1, 0), (-1, 1))
"""The (line, sample) offsets of the neighbours that are visited before a pixel.

They are left, upper left, above and upper right. Among equally near ones, the first counts.
"""
_LEFT_AND_ABOVE = [0, 2]  # indices into NEIGHBOURS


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
        self.require(1 <= self.delay <= _MAX_DELAY, f"delay must be from 1 to {_MAX_DELAY}, but is {self.delay}")

    def fit(self, examples: Examples) -> None:
        if self.threshold is not None:
            self.limit = np.array(self.threshold)
            return

        found = [np.zeros(0)]
        count = 0
        patches = examples.patches() if examples.patches else ()
        for patch in patches:
            distances = _distances(patch)[_LEFT_AND_ABOVE]
            finite = distances[np.isfinite(distances)]
            found.append(finite)
            count += len(finite)
            if count >= _ENOUGH_DISTANCES:
                break
        self.require(count, "the training cubes have no valid neighbours to learn from")
        self.limit = np.array(np.quantile(np.concatenate(found), self.quantile))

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
        blocks = self._block_numbers(patch)
        lines = len(blocks)
        sums = np.zeros((blocks.max() + 1, patch.values.shape[-1]))
        counts = np.zeros((blocks.max() + 1, 1))
        means = np.empty_like(patch.values)

        # As in a stream, a line's means hold only the pixels that have come by `delay` lines later.
        for line in range(lines + self.delay):
            if line < lines:
                np.add.at(sums, blocks[line], patch.values[line])
                np.add.at(counts, blocks[line], 1)
            due = line - self.delay
            if due >= 0:
                means[due] = sums[blocks[due]] / counts[blocks[due]]
        return means

    def _block_numbers(self, patch: Patch) -> Indices:
        """Return each pixel's block, (lines, samples), numbered from 0."""
        lines, samples = patch.valid.shape
        distances = _distances(patch)

        # Each pixel links to its nearest neighbour, by flat index, or to itself if that is too far.
        offsets = np.array([down * samples + across for down, across in NEIGHBOURS])
        to_nearest = offsets[distances.argmin(axis=0)]
        joins = distances.min(axis=0) <= self.limit
        links = np.arange(lines * samples) + np.where(joins, to_nearest, 0).ravel()

        while not np.array_equal(links, links[links]):  # follow the links to each block's first pixel
            links = links[links]
        _, numbers = np.unique(links, return_inverse=True)
        return numbers.reshape(lines, samples)


def _distances(patch: Patch) -> Floats:
    """Return each pixel's distance to its `NEIGHBOURS`, (neighbours, lines, samples).

    It is infinite where either pixel is invalid or outside the patch.
    """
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
