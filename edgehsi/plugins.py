"""Everything that a driver, an ejector or a sink in another package needs. docs/plugins.md has an example of each.

A plug-in is a function from an `Address` to an open object. It is registered under an entry-point group, with the
URL scheme that selects it as its name:

    edgehsi.sources     returns a `Source`
    edgehsi.stages      returns a `Stage`
    edgehsi.ejectors    returns an `Ejector`
    edgehsi.sinks       returns a `Sink`

A function in `edgehsi.finders` takes the options of `edgehsi devices`, and returns each `Device` that it finds.
"""

from edgehsi.core.arrays import Array
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo
from edgehsi.core.errors import DeviceError, EdgehsiError, InputError, suggest
from edgehsi.core.line import Flag, Gap, Labelled, Line, LineResult, Loss, Stamp, clock_ns
from edgehsi.core.settings import Settings, parse_settings
from edgehsi.core.source import Address, Arrival, Device, HasExposure, HasShutter, Source, SourceInfo, Stage
from edgehsi.sinks.base import Report, Sink
from edgehsi.sinks.ejector import Ejector, Pulse, Vitals
from edgehsi.sinks.plugin import RunView

__all__ = [
    "Address",
    "Array",
    "Arrival",
    "Bands",
    "ClassInfo",
    "Device",
    "DeviceError",
    "EdgehsiError",
    "Ejector",
    "Flag",
    "Gap",
    "HasExposure",
    "HasShutter",
    "InputError",
    "Labelled",
    "Line",
    "LineResult",
    "Loss",
    "Pulse",
    "Report",
    "RunView",
    "Settings",
    "Sink",
    "Source",
    "SourceInfo",
    "Stage",
    "Stamp",
    "Vitals",
    "clock_ns",
    "parse_settings",
    "suggest",
]
