"""Which bands a chain reads and which pixels it cannot judge, for training, `predict` and the engine alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Array, Floats, Mask
from edgehsi.core.line import Flag
from edgehsi.steps.primitives import Absorbance, Computed, Gate, Normalise, Novelty, Rescale, SmallestAngle

_FLATNESS = 1e-6
_NO_DATA = float(np.finfo(np.float32).max)  # a usual marker of missing values, and the end of the engine's range


@dataclass(frozen=True, eq=False)
class PixelValidator:
    used_bands: Mask
    flatness: float
    """Above 0 if the chain turns a flat spectrum into 0/0: the relative spread up to which a pixel counts as flat."""

    @classmethod
    def of(cls, chain: Sequence[Primitive]) -> "PixelValidator":
        """The chain starts with an affine map."""
        leading = list(takewhile(lambda each: isinstance(each, Affine | Absorbance | Gate), chain))
        used = np.ones([each for each in leading if isinstance(each, Affine)][-1].outputs, dtype=bool)
        for each in reversed(leading):
            if isinstance(each, Affine):
                used = each.inputs_for(used)
            elif isinstance(each, Gate):
                used = used | each.ratio.inputs_for(np.ones(2, dtype=bool))
        used[0] |= not used.any()  # a classifier that ignores its input still needs a pixel to flag
        return cls(used, _FLATNESS if _loses_flat_spectra(chain, len(used)) else 0.0)

    def clean(self, spectra: Array) -> tuple[Floats, Array]:
        """(the spectra with zeros in unused bands and flagged pixels, each pixel's flags)"""
        values = np.where(self.used_bands, spectra, 0).astype(np.float64, copy=False)
        used = values if self.used_bands.all() else values[:, self.used_bands]
        level = used[:, 0] if self.flatness else np.zeros(len(used))
        with np.errstate(invalid="ignore", over="ignore"):
            low = used.min(axis=1)
            high = used.max(axis=1)
            featureless = np.maximum(high - level, level - low) <= np.abs(level) * self.flatness
        in_range = (low > -_NO_DATA) & (high < _NO_DATA)
        flags = np.select([~in_range, featureless], [Flag.INVALID, Flag.EMPTY], 0)
        values[flags != 0] = 0
        return values, flags.astype(np.uint8)


def _loses_flat_spectra(chain: Sequence[Primitive], bands: int) -> bool:
    """Whether rounding error is all that would be left of a flat spectrum, to be scaled up into a confident label."""
    probes = np.stack([np.full(bands, 0.5), np.random.default_rng(0).uniform(0.1, 1, bands)])
    for each in chain:
        if isinstance(each, Affine):
            probes = each.apply(probes)
        elif isinstance(each, Absorbance):
            probes = -np.log10(np.maximum(probes, each.floor))
        elif isinstance(each, Normalise | Rescale | SmallestAngle):
            centres = isinstance(each, Rescale) or (isinstance(each, Normalise) and each.norm in ("standard", "range"))
            flat, rough = np.ptp(probes, axis=1) if centres else np.abs(probes).max(axis=1)
            if flat <= 1e-9 * rough or centres or isinstance(each, SmallestAngle):
                return bool(flat <= 1e-9 * rough)
        elif not isinstance(each, Gate | Novelty | Computed):
            break
    return False
