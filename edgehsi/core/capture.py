"""The camera settings that a file of counts states, by which a reference is compared with its scan."""

from dataclasses import dataclass

from edgehsi.core.arrays import Floats

FULL_SCALES = tuple(2**bits - 1 for bits in (8, 10, 12, 14, 16))
"""The highest counts of detectors with the usual bit depths."""
MICROSECONDS = "us"


@dataclass(frozen=True, eq=False)
class Capture:
    """How a file's counts were taken. What the file does not say is None."""

    exposures: Floats | None = None
    """The exposure of each band. Bands differ where a camera has two detectors, or takes one band at a time."""
    exposure_unit: str = MICROSECONDS
    """The unit of `exposures` or, if the file gives none, the name of its entry. Only equal ones can be compared."""
    gain: float | None = None
    bit_depth: int | None = None
    sample_binning: int | None = None
    """How many of the detector's columns make one sample."""
    white_scale: Floats | None = None
    """In a white that edgehsi has corrected and saved: the `References.white_scale` that it already includes."""

    @property
    def exposure_us(self) -> float | None:
        """The exposure of the first band, if its unit is known."""
        if self.exposures is None or self.exposure_unit != MICROSECONDS:
            return None
        return float(self.exposures[0])
