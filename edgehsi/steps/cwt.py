"""The `cwt` step: the continuous wavelet transform along the spectrum."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Examples, Linear

Wavelet = Literal["mexh", "morl", "gaus1", "gaus2", "gaus3", "gaus4"]


@dataclass
class ContinuousWavelet(Linear):
    """PyWavelets' continuous transform at each of the `scales`, in bands. The results are joined end to end."""

    name = "cwt"
    learned = {"responses": ("scales", "lags")}
    scales: tuple[float, ...] = (4.0,)
    wavelet: Wavelet = "mexh"

    def __post_init__(self) -> None:
        in_range = 1 <= len(self.scales) <= 32 and all(1 <= scale <= 1000 for scale in self.scales)
        self.require(in_range, "give up to 32 scales, each from 1 to 1000")

    def fit(self, examples: Examples) -> None:
        """Store each scale's impulse response, so that running the model needs no PyWavelets."""
        import pywt

        impulse = np.zeros(2 * self.bands.count - 1)
        impulse[self.bands.count - 1] = 1
        self.responses, _ = pywt.cwt(impulse, self.scales, self.wavelet)

    @property
    def output_bands(self) -> Bands:
        count = self.bands.count
        copies = len(self.scales)
        centres = self.bands.wavelengths_nm
        if centres is not None:
            centres = np.tile(centres, copies)
        breaks = [copy * count + segment.start for copy in range(copies) for segment in self.bands.segments]
        return Bands(count * copies, centres, tuple(breaks))

    def build(self) -> Affine:
        zero_lag = self.bands.count - 1
        rows = []
        for response in self.responses:
            for segment in self.bands.segments:
                inputs = np.arange(segment.start, segment.stop)
                rows += [(segment.start, response[zero_lag + band - inputs]) for band in inputs]
        return Affine.from_rows(self.bands.count, rows)
