"""The `resample` step, which interpolates spectra to other wavelengths."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.core.limits import MAX_BANDS
from edgehsi.core.resampling import resample
from edgehsi.steps.base import Linear


@dataclass
class Resample(Linear):
    """Interpolate to every `step` nm from `low` to `high`, or `to=[...]`. Wavelengths within gaps are left out."""

    name = "resample"
    low: float | None = None
    high: float | None = None
    step: float | None = None
    to: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        self.require(self.step is None or self.step > 0, f"step must be above 0, but is {self.step}")

    def connect(self, bands: Bands) -> None:
        super().connect(bands)
        self.require_wavelengths()
        centres = self._wanted_centres()
        wanted = Bands.of(len(centres), centres)
        affine, covered = resample(bands, wanted)
        self.require(
            covered[centres.argmin()] and covered[centres.argmax()],
            f"its input has {bands}, which does not cover {centres.min():g}-{centres.max():g} nm",
        )
        self._map = affine.take(np.flatnonzero(covered))
        self._output_bands = wanted.select(covered)

    def _wanted_centres(self) -> Floats:
        """Return the wavelengths to interpolate to. By default they have the input's range and median spacing."""
        if self.to:
            has_grid = self.low is not None or self.high is not None or self.step is not None
            self.require(not has_grid, "give either low, high and step, or to")
            return np.array(self.to)

        low = self.bands.positions.min() if self.low is None else self.low
        high = self.bands.positions.max() if self.high is None else self.high
        step = self.step or float(np.median(np.abs(self.bands.spacing)))
        self.require(step > 0 and 0 <= (high - low) / step < MAX_BANDS, "low, high and step give no usable bands")
        count = int((high - low) / step + 1e-9) + 1
        return np.asarray(low + step * np.arange(count))

    @property
    def output_bands(self) -> Bands:
        return self._output_bands

    def build(self) -> Affine:
        return self._map
