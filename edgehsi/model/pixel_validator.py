"""Which bands a chain reads and which pixels it cannot judge, for training, `predict` and the engine alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Array, Floats, Mask
from edgehsi.core.fill_values import FILL_VALUES, MIN_HUGE_MARKER
from edgehsi.core.line import Flag
from edgehsi.steps.primitives import Absorbance, FoldBarrier, Gate, Normalise, Novelty, Rescale, SmallestAngle

_FLATNESS = 1e-6
_ROUNDING_SHARE = 1e-9  # what is this small beside an ordinary spectrum is taken as rounding error


@dataclass(frozen=True, eq=False)
class PixelValidator:
    """Flags the input pixels that a model cannot judge, because they are empty, flat, not finite or fill values."""

    used_bands: Mask
    """A mask of the input bands that the result depends on. A fault in any other band flags nothing."""
    flatness: float
    """The relative spread up to which a pixel counts as flat, and so as empty.

    It is 0 unless the chain turns a flat spectrum into 0/0.
    """

    @classmethod
    def of(cls, chain: Sequence[Primitive]) -> "PixelValidator":
        """Work out the checks for a chain of primitives, which must start with an affine map."""
        leading = list(takewhile(lambda each: isinstance(each, Affine | Absorbance | Gate), chain))
        last_affine = [each for each in leading if isinstance(each, Affine)][-1]

        # Work back from the outputs of the leading primitives to the bands on which they depend.
        used = np.ones(last_affine.outputs, dtype=bool)
        for each in reversed(leading):
            if isinstance(each, Affine):
                used = each.inputs_for(used)
            elif isinstance(each, Gate):
                used = used | each.ratio.inputs_for(np.ones(2, dtype=bool))
        if not used.any():
            used[0] = True  # a classifier that ignores its input still needs a pixel to flag
        return cls(used, _FLATNESS if _loses_flat_spectra(chain, len(used)) else 0.0)

    def clean(self, spectra: Array) -> tuple[Floats, Array]:
        """Check (pixels, bands) spectra, and return a float64 copy of them and each pixel's flags.

        The copy has zeros in the unused bands and the flagged pixels, so that it is finite throughout.
        """
        values = np.where(self.used_bands, spectra, 0).astype(np.float64, copy=False)
        used = values if self.used_bands.all() else values[:, self.used_bands]

        # A pixel is empty if all its values lie at this level: its own first value if flatness counts, or else 0.
        level = used[:, 0] if self.flatness else np.zeros(len(used))
        with np.errstate(invalid="ignore", over="ignore"):
            low = used.min(axis=1)
            high = used.max(axis=1)
            featureless = np.maximum(high - level, level - low) <= np.abs(level) * self.flatness
        in_range = (low >= -MIN_HUGE_MARKER) & (high <= MIN_HUGE_MARKER) & ~np.isin(low, FILL_VALUES)
        flags = np.select([~in_range, featureless], [Flag.INVALID, Flag.EMPTY], 0)
        values[flags != 0] = 0
        return values, flags.astype(np.uint8)


def _loses_flat_spectra(chain: Sequence[Primitive], bands: int) -> bool:
    """Tell whether the chain would scale the rounding error of a flat spectrum up into a confident label.

    A flat and a rough probe go through the chain. Where a primitive divides by a pixel's size, the flat one is lost if
    next to nothing is left of it beside the rough one.
    """
    probes = np.stack([np.full(bands, 0.5), np.random.default_rng(0).uniform(0.1, 1, bands)])
    for each in chain:
        if isinstance(each, Affine):
            probes = each.apply(probes)
        elif isinstance(each, Absorbance):
            probes = -np.log10(np.maximum(probes, each.floor))
        elif isinstance(each, Normalise | Rescale | SmallestAngle):
            removes_level = _removes_level(each)
            flat, rough = np.ptp(probes, axis=1) if removes_level else np.abs(probes).max(axis=1)
            if flat <= _ROUNDING_SHARE * rough:
                return True
            if removes_level or isinstance(each, SmallestAngle):
                return False
        elif not isinstance(each, Gate | Novelty | FoldBarrier):
            break
    return False


def _removes_level(primitive: Primitive) -> bool:
    """Tell whether it subtracts a level of the pixel's own, such as its mean, before it divides."""
    if isinstance(primitive, Normalise):
        return primitive.norm in ("standard", "range")
    return isinstance(primitive, Rescale)
