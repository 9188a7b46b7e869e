"""`genicam://`: line-scan cameras, through harvesters and a GenTL producer, which is a transport library (.cti).

`discovery` finds and opens a camera. The rest is what `edgehsi_drivers.camera` needs of a transport.
"""

from edgehsi.plugins import Address, parse_settings
from edgehsi_drivers.camera.source import CameraSource
from edgehsi_drivers.genicam.discovery import GenicamSettings, find_devices, open_camera

__all__ = ["find_devices", "open_source"]


def open_source(address: Address) -> CameraSource:
    """Open and set up the camera at a `genicam://` address."""
    settings = parse_settings(GenicamSettings, address.options, address)
    return CameraSource(open_camera(address, settings.cti), settings)
