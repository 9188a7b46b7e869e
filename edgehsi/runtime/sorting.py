"""Assembling a station's objects and ejection."""

import logging
import secrets
from collections.abc import Sequence
from contextlib import ExitStack

from edgehsi.core.classes import ClassInfo
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.formats.recording import Recording
from edgehsi.runtime.drivers import open_device, parse_address
from edgehsi.runtime.outputs import OutputFaults
from edgehsi.runtime.station import Station
from edgehsi.sinks.base import Setup
from edgehsi.sinks.bus import Bus
from edgehsi.sinks.ejector import EJECTORS, Ejector
from edgehsi.sorting.belt import EjectSettings
from edgehsi.sorting.ejection import Ejection
from edgehsi.sorting.object_table import ObjectTable
from edgehsi.sorting.objects import ObjectSettings
from edgehsi.sorting.sorter import Sorter

log = logging.getLogger(__name__)


def open_object_table(
    station: Station,
    setup: Setup,
    later_classes: Sequence[ClassInfo],
    bus: Bus | None,
    faults: OutputFaults,
    stack: ExitStack,
) -> ObjectTable | None:
    """Open the station's table of objects, if it has one. `later_classes` are those of a recording's models."""
    path = station.output.objects
    if path is None:
        return None
    foreground = (station.objects or ObjectSettings()).foreground_of([*setup.classes, *later_classes])
    is_live = setup.source.live
    is_instrument = is_live and parse_address(station.source.url) is not None
    run = bus.run if bus else secrets.token_hex(8)
    with faults.noting(path):
        table = ObjectTable(path, [each.name for each in foreground], not is_live, appends=is_instrument, run=run)
        stack.callback(table.close)
        return table
    return None


def open_sorter(
    station: Station, setup: Setup, cube: Cube | None, bus: Bus | None, table: ObjectTable | None, stack: ExitStack
) -> Sorter | None:
    """Build the station's sorter with its valves, and leave their closing to `stack`.

    A station that asks for no objects still gets a sorter, which works on demand, if it has a bus and lines that are
    more than one sample wide. Otherwise nothing could want objects, and the result is None.
    """
    is_asked_for = bool(station.objects or station.output.objects or station.eject)
    if not is_asked_for and (bus is None or setup.source.samples == 1):
        return None

    settings = station.objects or ObjectSettings()
    if is_asked_for and setup.model and not station.eject and (fault := settings.missing_background(setup.model)):
        log.warning("%s", fault)

    ejection = None
    ejectors: list[Ejector] = []  # shared with `ejection`, and filled once the check has passed
    if station.eject:
        ejection = Ejection(_with_recorded_rate(station.eject, cube), setup.source, ejectors, bus)
    white_strip = station.supervision.strip_samples(setup.source.samples)
    sorter = Sorter(settings, setup, bus, table, ejection, not is_asked_for, white_strip)
    sorter.check(setup)  # before any valve is armed

    if station.eject and ejection:
        if not station.eject.outputs:
            log.info("There are no eject.outputs, so pulses are only %s.", "published" if bus else "counted")
        for url in station.eject.outputs:
            ejector = _open_ejector(url, setup)
            ejectors.append(ejector)
            stack.callback(ejector.close)
            ejector.start(station.eject.lanes, ejection.vitals)
            log.info("Ejecting through %s", ejector.facts()["url"])
    return sorter


def _with_recorded_rate(settings: EjectSettings, cube: Cube | None) -> EjectSettings:
    """Let a recording tell its line rate, unless the station does."""
    if settings.line_rate_hz is None and isinstance(cube, Recording) and cube.rate_hz and cube.rate_hz > 0:
        return settings.model_copy(update={"line_rate_hz": cube.rate_hz})
    return settings


def _open_ejector(url: str, setup: Setup) -> Ejector:
    address = parse_address(url)
    if address is None:
        raise InputError(f"eject.outputs should be like valves:///dev/ttyUSB0 or modbus://:5020, but has {url!r}.")
    if not setup.source.live:
        raise InputError(
            f"{address}: valves need real time, but {setup.source.name} is read as fast as it goes. "
            "Give --rate, or remove eject.outputs."
        )
    ejector: Ejector = open_device(EJECTORS, address)
    return ejector
