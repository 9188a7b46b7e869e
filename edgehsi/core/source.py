"""The interfaces that a driver implements, for a source of lines or a linear stage, and the values they exchange.

The runtime supplies the reading thread, the buffering, the counting of lost lines and the reopening after a fault.
`edgehsi.plugins` says how to register a driver.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from edgehsi.core.arrays import Array, Floats, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.camera_settings import CameraValues
from edgehsi.core.line import Gap
from edgehsi.core.spectra import Units

_MIN_SATURATION_COUNT = 255  # that of an 8-bit detector


@dataclass(frozen=True)
class Address:
    """A parsed `scheme://target?option=value`, from which a driver opens its device. `str()` omits the options."""

    scheme: str
    """The name under which the driver is registered."""
    target: str = ""
    """Which device to open, in the driver's own terms: a serial number, a port or a host, say. It may be empty."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Text from a URL, or typed values from a station file. The driver checks them."""

    def __str__(self) -> str:
        return f"{self.scheme}://{self.target}"


@dataclass(frozen=True, eq=False)
class SourceInfo:
    """What a source tells about itself and its lines. A value that it does not know is None."""

    name: str
    """What messages call the source."""
    samples: int
    """The number of pixels in a line. A point spectrometer has 1."""
    bands: Bands
    dtype: np.dtype[Any]
    """The type of the values that `Source.read` writes."""
    live: bool = True
    """A live source cannot wait, so its lines are dropped when processing is late. Any other is simply read later."""
    lines: int | None = None
    """How many lines will come, if that is known."""
    rate_hz: float | None = None
    """The number of lines a second."""
    saturation: float | None = None
    """The count at which the detector clips."""
    exposure_us: float | None = None
    dark: Floats | None = None
    """A dark reference that comes with the source, (bands, samples)."""
    white: Floats | None = None
    """A white reference that comes with the source, (bands, samples)."""
    georeference: Mapping[str, str] = field(default_factory=dict)
    """ENVI header entries that place the lines on a map."""
    simulated: bool = False
    """Whether the lines come from a simulator. Recordings and the console then say so."""
    max_silence_s: float | None = 5.0
    """After this long without a line, something is wrong. None if pauses are normal, as with a trigger."""
    bright_value: float | None = None
    """A typical bright value of its lines, where they can be read beforehand. It serves to check their units."""
    good_bands: Mask | None = None
    """False for the bands that hold no measurement. None if all do."""
    camera_settings: CameraValues = field(default_factory=dict)
    """Those of a camera's settings on which its references depend, such as its gain. A calibration keeps them."""

    def units(self, has_white: bool) -> Units:
        """Return the units of its lines once they are calibrated, with or without a white reference."""
        if has_white:
            return "reflectance"
        return "counts" if self.gives_counts else "unknown"

    @property
    def gives_counts(self) -> bool:
        """Whether its values are raw detector counts, as far as their type and `saturation` tell."""
        return self.dtype.kind in "ui" or self.clips_as_counts

    @property
    def clips_as_counts(self) -> bool:
        """Whether `saturation` looks like the largest count of a detector.

        Averaged counts are floats, but still clip at a whole number. A scale factor leaves one such as 6.5535.
        """
        return self.saturation is not None and self.saturation >= _MIN_SATURATION_COUNT and self.saturation % 1 == 0


@dataclass(frozen=True, slots=True)
class Arrival:
    """What `Source.read` returns when it has written a whole, valid line to the caller's buffer."""

    clock_ns: int
    """When it was acquired, on `edgehsi.core.line.clock_ns`."""
    missing_before: int = 0
    """The number of lines that the source's counter skipped just before this one."""


class Source(Protocol):
    """An open, configured instrument or file that gives lines.

    The caller calls `start`, then `read` for each line, and at last `close`. One thread uses it at a time. A source may
    also implement `HasShutter` and `HasExposure`.
    """

    @property
    def info(self) -> SourceInfo:
        """The description of the source and its lines. It is available before `start`."""

    def start(self) -> None:
        """Begin acquiring. The caller has compiled its kernels by this time, so no line waits for that."""

    def read(self, out: Array, timeout_s: float) -> Arrival | Gap | None:
        """Fill `out`, the caller's C-contiguous (bands, samples) array of `info.dtype`, with the next line.

        Returns an Arrival for a valid line, a Gap for lines that came damaged, and None when `timeout_s` passes first;
        a line half received is then kept for the next call. It must wait without holding the GIL.

        Raises EOFError after the last line, and DeviceError when the instrument has gone, after which the caller closes
        it and may open it again.
        """

    def close(self) -> None:
        """Release everything. Safe to call twice, and after any error."""


@runtime_checkable
class HasShutter(Protocol):
    """A source that may have a shutter, behind which a dark reference can be taken without covering the lens."""

    def set_shutter(self, closed: bool) -> bool:
        """Close or open the shutter, so that the next line read is taken that way. Returns False if there is none."""


@runtime_checkable
class HasExposure(Protocol):
    """A source whose exposure time can be changed while it runs."""

    def set_exposure(self, exposure_us: float) -> None:
        """Change the exposure between two reads. `info` then shows what the instrument accepted."""


class Stage(Protocol):
    """A linear stage that carries a sample under the camera. Each move returns at once."""

    def home(self) -> None:
        """Start moving to the home position, from which positions are measured."""

    def move_to(self, position_mm: float, speed_mm_s: float | None = None) -> None:
        """Start moving to an absolute position. Without a speed, the driver chooses one."""

    def is_moving(self) -> bool:
        """Tell whether a move is still under way. Raises DeviceError if the stage reports a fault."""

    def position_mm(self) -> float:
        """Return where the stage is at this moment."""

    def close(self) -> None:
        """Stop any motion and release the port. Safe to call twice, and after any error."""


@dataclass(frozen=True)
class Device:
    """An instrument or port that a driver's finder has found, for `edgehsi devices` to list."""

    url: str
    """The address to show for it."""
    description: str
    """A few words by which the user can recognise it."""
