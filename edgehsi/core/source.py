"""What a driver provides."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from edgehsi.core.arrays import Array, Floats
from edgehsi.core.bands import Bands
from edgehsi.core.line import Gap
from edgehsi.core.spectra import Units

_LOWEST_CEILING = 255


@dataclass(frozen=True)
class Address:
    """A parsed `scheme://target?option=value`. Options are text from a URL, or typed values from a station file."""

    scheme: str
    target: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.scheme}://{self.target}"


@dataclass(frozen=True, eq=False)
class SourceInfo:
    name: str
    samples: int
    bands: Bands
    dtype: np.dtype[Any]
    live: bool = True
    """A live source cannot wait, so lines are dropped when processing is late. Others are never dropped."""
    lines: int | None = None
    """How many lines will come, if that is known."""
    rate_hz: float | None = None
    saturation: float | None = None
    """The count at which the detector clips."""
    exposure_us: float | None = None
    dark: Floats | None = None
    white: Floats | None = None
    """References that come with the source, (bands, samples)."""
    georeference: Mapping[str, str] = field(default_factory=dict)
    """ENVI header entries that place the lines on a map."""
    simulated: bool = False
    max_silence_s: float | None = 5.0
    """After this long without a line, something is wrong. None if pauses are normal, as with a trigger."""
    bright_value: float | None = None
    """The bright end of its values, where they can be looked at beforehand."""

    def units(self, has_white: bool) -> Units:
        """Of its lines, once they are calibrated."""
        return "reflectance" if has_white else "counts" if self.gives_counts else "unknown"

    @property
    def gives_counts(self) -> bool:
        """As far as can be told."""
        return self.dtype.kind in "ui" or self.clips_as_counts

    @property
    def clips_as_counts(self) -> bool:
        """Averaged counts are floats, but keep a whole ceiling. A scale factor leaves one such as 6.5535."""
        return self.saturation is not None and self.saturation >= _LOWEST_CEILING and self.saturation % 1 == 0


@dataclass(frozen=True, slots=True)
class Arrival:
    """A whole, sound line has been written to the caller's buffer."""

    clock_ns: int
    """When it was acquired, on `edgehsi.core.line.clock_ns`."""
    missing_before: int = 0
    """Lines that the source's counter skipped just before this one."""


class Source(Protocol):
    """An open, configured instrument or file. One thread uses it at a time."""

    @property
    def info(self) -> SourceInfo: ...

    def start(self) -> None:
        """Begin acquiring. Whatever must be compiled has been by now."""

    def read(self, out: Array, timeout_s: float) -> Arrival | Gap | None:
        """Fill `out`, a C-contiguous (bands, samples) array of `info.dtype`, with the next line.

        Returns a Gap for lines that came damaged, and None when `timeout_s` passes first; a line half received
        is then kept for the next call. Waits without the GIL. Raises EOFError after the last line, and
        DeviceError when the instrument has gone, after which the caller closes it and may open it anew.
        """

    def close(self) -> None:
        """Release everything. Safe to call twice, and after any error."""


@runtime_checkable
class HasShutter(Protocol):
    def set_shutter(self, closed: bool) -> bool:
        """Move the shutter, so that the next line read is taken behind it. False if this unit has none."""


@runtime_checkable
class HasExposure(Protocol):
    def set_exposure(self, exposure_us: float) -> None:
        """Change the exposure between two reads. `info` then shows what the instrument accepted."""


class Stage(Protocol):
    """A linear stage that carries a sample under the camera. Each move returns at once."""

    def home(self) -> None: ...

    def move_to(self, position_mm: float, speed_mm_s: float | None = None) -> None: ...

    def is_moving(self) -> bool:
        """Raises DeviceError if the stage reports a fault."""

    def position_mm(self) -> float: ...

    def close(self) -> None:
        """Stop any motion and release the port. Safe to call twice, and after any error."""


@dataclass(frozen=True)
class Device:
    """Something that `edgehsi devices` found."""

    url: str
    description: str
