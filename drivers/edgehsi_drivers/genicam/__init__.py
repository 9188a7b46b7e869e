"""`genicam://`: line-scan cameras, through harvesters and the vendor's GenTL producer.

A producer is the vendor's transport library, a .cti file. A node is one of a camera's features, such as ExposureTime.
Each frame that the camera sends becomes one line.

Begin with `source`. It opens a camera with `discovery`, sets it up with `configure`, and reads it with `stream`.
"""

from edgehsi_drivers.genicam.discovery import find_devices
from edgehsi_drivers.genicam.source import open_source

__all__ = ["find_devices", "open_source"]
