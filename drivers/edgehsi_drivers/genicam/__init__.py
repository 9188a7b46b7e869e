"""`genicam://`: line-scan cameras, through harvesters and the vendor's GenTL producer."""

from edgehsi_drivers.genicam.discovery import find_devices
from edgehsi_drivers.genicam.source import open_source

__all__ = ["find_devices", "open_source"]
