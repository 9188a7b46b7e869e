"""What the runtime and our own camera drivers tell each other. It is not part of the interface for plug-ins."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from edgehsi.core.arrays import Mask
from edgehsi.core.bands import Bands
from edgehsi.core.camera_settings import EarlierSettings
from edgehsi.core.errors import InputError
from edgehsi.core.source import Address, Source
from edgehsi.engine.references import load_calibration
from edgehsi.model.band_matching import needed_bands
from edgehsi.model.model import Model
from edgehsi.runtime.drivers import parse_address
from edgehsi.runtime.station import Station

_SCHEMES = ("aravis", "genicam")


class CameraHealth(Protocol):
    """What a running camera says of itself. Any thread may ask, also during a read or after the camera is closed."""

    def alarms(self) -> list[str]:
        """List the alarms that hold at present."""

    def statistics(self) -> dict[str, int]:
        """Return the packet size and the counts of its link, as far as they are known."""


@runtime_checkable
class Camera(Protocol):
    """A source that is a GenICam camera."""

    camera_health: CameraHealth
    settings_to_restore: EarlierSettings
    """How it was once it had been set up."""

    def diagnose(self) -> list[tuple[str, str, str]]:
        """Return the level, subject and text of each finding about its link and settings, after it has streamed."""

    def read_nodes(self) -> dict[str, Any]:
        """Return the value of every node, by name."""


def health_of(source: Source) -> CameraHealth | None:
    """Return that of a camera, or of a source that wraps one and passes it on. Any other has none."""
    health: CameraHealth | None = getattr(source, "camera_health", None)
    return health


def source_address(station: Station, folder: Path, model: Model | None) -> Address | None:
    """Return the address of a station's instrument, with its rate, or None if its source is a file.

    A camera's also holds the settings of the calibration file, and for multi-ROI the model's needs.
    """
    address = parse_address(station.source.url, station.source.options, folder)
    if address is not None and station.source.rate_hz:
        address = replace(address, options={**address.options, "rate": station.source.rate_hz})
    if address is None or address.scheme not in _SCHEMES:
        if station.source.multi_roi:
            raise InputError(
                f"{address or station.source.url}: multi-ROI is for aravis:// and genicam://. Leave it out."
            )
        return address

    options = dict(address.options)
    if station.source.multi_roi:
        options["choose_bands"] = partial(_choose_bands, model)
    if station.calibration.file:
        stored = load_calibration(station.calibration.file)
        if stored.camera_settings:  # an older file has none, and then the camera stays as it is
            options["earlier"] = EarlierSettings(stored.camera_settings, stored.exposure_us)
    return replace(address, options=options)


def for_reopening(address: Address, source: Source) -> Address:
    """Return the address that opens a source again as it is now, even if it has lost its settings meanwhile."""
    if not isinstance(source, Camera):
        return address
    return replace(address, options={**address.options, "earlier": source.settings_to_restore})


def _choose_bands(model: Model | None, bands: Bands) -> Mask | None:
    if bands.wavelengths_nm is None or (model is not None and model.wavelengths_nm is None):
        raise InputError("Multi-ROI needs the wavelengths of both the camera and the model. Give wavelengths=FILE.")
    return None if model is None else needed_bands(model, bands, "the camera")
