"""`aravis://`: GigE Vision and USB3 Vision cameras through libaravis, without any vendor's software.

`discovery` finds and opens a camera. The rest is what `edgehsi_drivers.camera` needs of a transport.
"""

from pathlib import Path

from pydantic import Field

from edgehsi.plugins import Address, parse_settings
from edgehsi_drivers.aravis.discovery import find_devices, open_camera
from edgehsi_drivers.camera.settings import CameraSettings
from edgehsi_drivers.camera.source import CameraSource

__all__ = ["find_devices", "open_source"]


class AravisSettings(CameraSettings):
    """The options of an `aravis://` URL."""

    profile: str | Path = "auto"
    resend_ms: float = Field(30, ge=0, le=10_000)
    """How long a frame, and all behind it, may wait for a packet that is sent again. With 0, none is asked for."""


def open_source(address: Address) -> CameraSource:
    """Open and set up the camera at an `aravis://` address."""
    settings = parse_settings(AravisSettings, address.options, address)
    return CameraSource(open_camera(address, settings.resend_ms), settings)
