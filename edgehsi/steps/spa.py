"""The `spa` step: band selection by the successive projections algorithm."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats, Indices, Mask
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Examples, Linear
from edgehsi.steps.sampling import subsample

_MAX_BANDS = 30
_MAX_STARTS = 48
_MAX_PIXELS = 3000
_FOLDS = 4


@dataclass
class SuccessiveProjections(Linear):
    """Choose `count` bands, each adding the most that is orthogonal to those before. The first band, and the count
    unless it is given, are those with the least validation error of a linear discriminant."""

    name = "spa"
    learned = {"chosen": ("outputs",)}
    count: int | None = None

    def connect(self, bands: Bands) -> None:
        super().connect(bands)
        self.require(
            self.count is None or 1 <= self.count <= bands.count, f"{self.count} cannot be chosen from {bands}"
        )

    def fit(self, examples: Examples) -> None:
        self.require(1 < examples.classes < len(examples.targets), "it needs several classes, with several pixels each")
        examples = subsample(examples, _MAX_PIXELS)
        self.require_variety(examples)

        # A chain is the bands in the order in which they are chosen, from one starting band.
        centred = examples.spectra - examples.spectra.mean(axis=0)
        gram = centred.T @ centred
        varying = np.flatnonzero(gram.diagonal() > 1e-12 * gram.max())
        starts = varying[:: math.ceil(len(varying) / _MAX_STARTS)]
        chains = [successive_bands(gram, start, self.count or _MAX_BANDS) for start in starts]
        errors = [_errors_by_count(examples, chain) for chain in chains]

        if self.count:  # the longest chain, as some may end early, and then the fewest errors
            best = min(range(len(chains)), key=lambda index: (-len(chains[index]), errors[index][-1]))
            self.chosen = np.sort(chains[best])
        else:
            self.chosen = np.sort(_shortest_good_chain(chains, errors, pixels=len(centred)))

    def _kept(self) -> Mask:
        kept = np.isin(np.arange(self.bands.count), self.chosen)
        self.require(kept.sum() == len(self.chosen), "its bands are not among its input's")
        return kept

    @property
    def output_bands(self) -> Bands:
        return self.bands.select(self._kept())

    def build(self) -> Affine:
        return Affine.selection(self._kept())

    def facts(self) -> dict[str, Any]:
        centres = self.output_bands.wavelengths_nm
        if centres is None:
            return {"spa_inputs": (self.chosen + 1).tolist()}
        return {"spa_nm": centres.round(2).tolist()}


def _shortest_good_chain(chains: list[Indices], errors: list[Indices], pixels: int) -> Indices:
    """Return the fewest leading bands of any chain whose errors are within a standard error of the best.

    More bands would only fit the noise.
    """
    least = min(each.min() for each in errors)
    acceptable = least + np.sqrt(least * (1 - least / pixels))
    options = []
    for index, chain_errors in enumerate(errors):
        for count, error in enumerate(chain_errors, start=1):
            if error <= acceptable:
                options.append((count, error, index))
    count, _, best = min(options)
    return chains[best][:count]


def successive_bands(gram: Floats, start: int, count: int) -> Indices:
    """Choose up to `count` bands from `start` on, each with the largest part orthogonal to those before.

    `gram` is the (bands, bands) Gram matrix of the spectra. The projections are a Cholesky factorisation of it that
    pivots on the largest remainder. It ends early when the other bands add nothing.
    """
    chosen = [start]
    remainder = gram.diagonal().copy()
    factors = np.zeros((0, len(gram)))
    while len(chosen) < count:
        pivot = chosen[-1]
        factor = (gram[pivot] - factors[:, pivot] @ factors) / np.sqrt(remainder[pivot])
        factors = np.vstack([factors, factor])
        remainder = remainder - factor**2
        if remainder.max() <= 1e-11 * gram.max():
            break
        chosen.append(int(remainder.argmax()))
    return np.array(chosen)


def _errors_by_count(examples: Examples, chain: Indices) -> Indices:
    """Count a linear discriminant's cross-validation errors with the chain's first k bands, for each k from 1.

    Whitening by a triangular factor leaves the first k coordinates to the first k bands, so one fit serves all k.
    """
    values = examples.spectra[:, chain]
    folds = examples.folds(_FOLDS)
    errors = np.zeros(len(chain), dtype=np.intp)
    for fold in np.unique(folds):
        held = folds == fold
        known, targets = np.unique(examples.targets[~held], return_inverse=True)
        if not len(known):
            continue

        means = Examples(values[~held], targets, len(known)).class_means()
        within = values[~held] - means[targets]
        scatter = within.T @ within + 1e-9 * len(within) * np.diag(values.var(axis=0))
        whitening = np.linalg.inv(np.linalg.cholesky(scatter)).T

        differences = (values[held] @ whitening)[:, None] - means @ whitening  # (pixels, classes, bands)
        distances = np.cumsum(np.square(differences), axis=2)
        predicted = known[distances.argmin(axis=1)]
        errors += (predicted != examples.targets[held, None]).sum(axis=0)
    return errors
