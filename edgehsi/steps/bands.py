"""The `bands` step, which selects bands by wavelength or by number."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Mask
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Linear


@dataclass
class KeepBands(Linear):
    """Keep the bands from `low` to `high`, less the ranges in `drop=[from, to, ...]`. `unit=band` counts from 1."""

    name = "bands"
    low: float | None = None
    high: float | None = None
    drop: tuple[float, ...] = ()
    unit: Literal["nm", "band"] = "nm"

    def __post_init__(self) -> None:
        self.require(self.low is None or self.high is None or self.low <= self.high, "low must not be above high")
        self.require(len(self.drop) % 2 == 0, "drop takes pairs, as in drop=[1350, 1450]")
        self.require(all(np.diff(self.drop)[::2] >= 0), "each pair in drop must rise")

    def connect(self, bands: Bands) -> None:
        super().connect(bands)
        self.require(
            self.unit == "band" or bands.wavelengths_nm is not None,
            "its input has no wavelengths. Supply them, or choose by band number with unit=band",
        )
        self.require(self._kept().any(), f"this range keeps none of its input's {bands}. Widen it")

    def _kept(self) -> Mask:
        positions = self.bands.positions if self.unit == "nm" else np.arange(1, self.bands.count + 1)
        low = -np.inf if self.low is None else self.low
        high = np.inf if self.high is None else self.high
        keep = (positions >= low) & (positions <= high)
        for start, end in zip(self.drop[::2], self.drop[1::2], strict=True):
            keep &= (positions < start) | (positions > end)
        return keep

    @property
    def output_bands(self) -> Bands:
        return self.bands.select(self._kept())

    def build(self) -> Affine:
        return Affine.selection(self._kept())
