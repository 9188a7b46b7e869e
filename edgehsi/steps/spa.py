from dataclasses import dataclass
from typing import Any

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats, Indices, Mask
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Examples, Linear
from edgehsi.steps.sampling import at_most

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
        examples = at_most(examples, _MAX_PIXELS)
        self.require_variety(examples)
        centred = examples.spectra - examples.spectra.mean(axis=0)
        gram = centred.T @ centred
        varying = np.flatnonzero(gram.diagonal() > 1e-12 * gram.max())
        chains = [
            successive_bands(gram, start, self.count or _MAX_BANDS)
            for start in varying[:: -(-len(varying) // _MAX_STARTS)]
        ]
        errors = [_errors_by_count(examples, chain) for chain in chains]
        if self.count:
            best = min(range(len(chains)), key=lambda at: (-len(chains[at]), errors[at][-1]))
            self.chosen = np.sort(chains[best])
        else:  # the fewest bands within a standard error of the best, because more would only fit the noise
            least = min(each.min() for each in errors)
            enough = least + np.sqrt(least * (1 - least / len(centred)))
            options = ((count, error, at) for at, each in enumerate(errors) for count, error in enumerate(each, 1))
            count, _, best = min(option for option in options if option[1] <= enough)
            self.chosen = np.sort(chains[best][:count])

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
        return {"spa_inputs": (self.chosen + 1).tolist()} if centres is None else {"spa_nm": centres.round(2).tolist()}


def successive_bands(gram: Floats, start: int, count: int) -> Indices:
    """The projections are a Cholesky factorisation of the Gram matrix that pivots on the largest remainder."""
    chosen = [start]
    remainder = gram.diagonal().copy()
    factors = np.zeros((0, len(gram)))
    while len(chosen) < count:
        factor = (gram[chosen[-1]] - factors[:, chosen[-1]] @ factors) / np.sqrt(remainder[chosen[-1]])
        factors = np.vstack([factors, factor])
        remainder = remainder - factor**2
        if remainder.max() <= 1e-11 * gram.max():
            break
        chosen.append(int(remainder.argmax()))
    return np.array(chosen)


def _errors_by_count(examples: Examples, chain: Indices) -> Indices:
    """Whitening by a triangular factor leaves the first k coordinates to the first k bands, so one fit serves all k."""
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
        distances = np.cumsum(np.square((values[held] @ whitening)[:, None] - means @ whitening), axis=2)
        errors += (known[distances.argmin(axis=1)] != examples.targets[held, None]).sum(axis=0)
    return errors
