"""Which bands a chain reads and which pixels it cannot judge, for training, `predict` and the engine alike."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Array, Floats, Mask
from edgehsi.core.line import Flag
from edgehsi.steps.primitives import Primitive, SmallestAngle, Standardise

_FLATNESS = 1e-6


@dataclass(frozen=True, eq=False)
class Screen:
    used_bands: Mask
    flatness: float
    """Above 0 if the chain turns a flat spectrum into 0/0: the relative spread up to which a pixel counts as flat."""

    @classmethod
    def of(cls, chain: Sequence[Primitive]) -> "Screen":
        """The chain starts with an affine map."""
        leading: list[Affine] = []
        while len(leading) < len(chain) and isinstance(affine := chain[len(leading)], Affine):
            leading.append(affine)
        used = np.ones(leading[-1].outputs, dtype=bool)
        for affine in reversed(leading):
            used = affine.inputs_for(used)
        following = chain[len(leading)] if len(leading) < len(chain) else None
        return cls(used, _FLATNESS if _loses_flat_spectra(leading, following) else 0.0)

    def clean(self, spectra: Array) -> tuple[Floats, Array]:
        """(the spectra with zeros in unused bands and flagged pixels, each pixel's flags)"""
        values = np.where(self.used_bands, spectra, 0).astype(np.float64, copy=False)
        used = values[:, self.used_bands]
        level = used[:, :1] if self.flatness else np.zeros((len(used), 1))
        with np.errstate(invalid="ignore"):
            featureless = (np.abs(used - level) <= np.abs(level) * self.flatness).all(axis=1)
        flags = np.select([~np.isfinite(used).all(axis=1), featureless], [Flag.INVALID, Flag.EMPTY], 0)
        values[flags != 0] = 0
        return values, flags.astype(np.uint8)


def _loses_flat_spectra(leading: Sequence[Affine], following: Primitive | None) -> bool:
    """Whether rounding error is all that would be left of a flat spectrum, to be scaled up into a confident label."""
    if not isinstance(following, Standardise | SmallestAngle):
        return False
    probes = np.stack([np.ones(leading[0].inputs), np.random.default_rng(0).uniform(0, 2, leading[0].inputs)])
    for affine in leading:
        probes = affine.apply(probes)
    flat, rough = np.ptp(probes, axis=1) if isinstance(following, Standardise) else np.abs(probes).max(axis=1)
    return bool(flat <= 1e-9 * rough)
