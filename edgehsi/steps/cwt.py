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
        fitting = 1 <= len(self.scales) <= 32 and all(1 <= scale <= 1000 for scale in self.scales)
        self.require(fitting, "give up to 32 scales, each from 1 to 1000")

    def fit(self, examples: Examples) -> None:
        """The response to one band is stored, so that running the model needs no PyWavelets."""
        import pywt

        self.responses = pywt.cwt(
            np.eye(1, 2 * self.bands.count - 1, self.bands.count - 1)[0], self.scales, self.wavelet
        )[0]

    @property
    def output_bands(self) -> Bands:
        count = self.bands.count
        centres = self.bands.wavelengths_nm
        starts = [copy * count + run.start for copy in range(len(self.scales)) for run in self.bands.segments]
        return Bands(
            count * len(self.scales), None if centres is None else np.tile(centres, len(self.scales)), tuple(starts)
        )

    def build(self) -> Affine:
        middle = self.bands.count - 1
        rows = (
            (run.start, response[middle + band - np.arange(run.start, run.stop)])
            for response in self.responses
            for run in self.bands.segments
            for band in range(run.start, run.stop)
        )
        return Affine.from_rows(self.bands.count, rows)
