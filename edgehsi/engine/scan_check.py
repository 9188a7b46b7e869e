"""Whether references fit a scan, as far as the reflectance of a few of its lines can show."""

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.cube import Cube
from edgehsi.core.fill_values import is_fill
from edgehsi.core.limits import MAX_REFLECTANCE

_PROBE_LINES = 8
_PROBE_SPECTRA = 32
_PROBE_SAMPLES = 128
_MAX_USUAL_REFLECTANCE = 1.3  # glints go higher, but cover little of a scene
_MIN_REFLECTANCE = -0.02
_MIN_BRIGHT_REFLECTANCE = 0.003  # the blackest belts reflect several times this


class ScanProbe:
    """A few pixels from all over a scan, against which references are tried."""

    def __init__(self, scan: Cube) -> None:
        samples = scan.shape[2]
        self._part = np.s_[scan.usable_bands, :: 1 + samples // _PROBE_SAMPLES]
        lines = scan.spread_lines(_PROBE_LINES if samples > 1 else _PROBE_SPECTRA)
        counts = np.stack([line[self._part] for line in lines])
        is_blank = ~counts.any(axis=1, keepdims=True) | is_fill(counts)
        self._counts = np.where(is_blank, np.nan, counts)

    def are_multiples_of(self, step: float) -> bool:
        """Tell whether all its counts are whole multiples of `step`."""
        return not np.nansum(self._counts % step)

    def misfit(self, dark: Floats | None, white: Floats) -> str | None:
        """Say what is implausible about the reflectance that these (bands, samples) references give, or return None."""
        dark_part = 0 if dark is None else dark[self._part]
        with np.errstate(invalid="ignore", divide="ignore"):
            signal = self._counts - dark_part
            response = np.broadcast_to(white[self._part] - dark_part, signal.shape)
            is_valid = np.isfinite(signal) & np.isfinite(response) & (response > 0)
            # A ratio of sums over the bands, in which the noise of the faint ones counts for little.
            levels = signal.sum(axis=1, where=is_valid) / response.sum(axis=1, where=is_valid)
        levels = levels[np.isfinite(levels)]
        if not len(levels):
            return None

        low, usual, high = np.percentile(levels, [10, 75, 98])
        if usual > _MAX_USUAL_REFLECTANCE or high > MAX_REFLECTANCE:
            return (
                f"The scan is up to {high:.2g} times as bright as its white reference. Check that the lamp, the "
                "exposure, the gain and the bit depth were the same for both. "
                "For a grey panel, give --white-reflectance."
            )
        if low < _MIN_REFLECTANCE:
            return (
                f"The scan is darker than its dark reference, down to a reflectance of {low:.2g}. Check that no light "
                "reached the dark, and that the exposure and the bit depth were the same for both."
            )
        if high < _MIN_BRIGHT_REFLECTANCE:
            return (
                f"The scan is hardly brighter than its dark reference, with a reflectance up to {high:.2g}. "
                "Check that the lamp was on and the shutter open."
            )
        return None
