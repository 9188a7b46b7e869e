"""What the firmware of the point spectrometers shares."""

from collections.abc import Callable
from pathlib import Path

from edgehsi.core.arrays import Array, Floats
from edgehsi_sim.firmware.bench import USUAL_EXPOSURE_US, Light
from edgehsi_sim.firmware.board import Board


class SpectrometerBoard(Board):
    wavelengths_nm: Floats
    full_scale: int

    def __init__(self, path: Path, baud: int, light: Light) -> None:
        super().__init__(path, baud)
        self.light = light
        self.exposure_us = USUAL_EXPOSURE_US

    def power_on(self) -> None:
        self.exposure_us = USUAL_EXPOSURE_US

    def controls(self) -> dict[str, Callable[[], None]]:
        return self.light.controls() | super().controls()

    def expose(self) -> Array:
        counts = self.light.counts(self.exposure_us)
        self.pause(self.exposure_us / 1e6)
        return counts
