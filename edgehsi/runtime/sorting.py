"""Assembling a station's objects and ejection."""

import logging
from contextlib import ExitStack

from edgehsi.core.errors import InputError
from edgehsi.runtime.drivers import open_device, parse_address
from edgehsi.runtime.station import Station
from edgehsi.sinks.base import Setup
from edgehsi.sinks.bus import Bus
from edgehsi.sinks.ejector import EJECTORS, Ejector
from edgehsi.sorting.ejection import Ejection
from edgehsi.sorting.object_table import ObjectTable
from edgehsi.sorting.objects import ObjectSettings
from edgehsi.sorting.sorter import Sorter

log = logging.getLogger(__name__)


def open_sorter(station: Station, setup: Setup, bus: Bus | None, stack: ExitStack) -> Sorter | None:
    """None if nothing could want objects."""
    is_asked_for = bool(station.objects or station.output.objects or station.eject)
    if not is_asked_for and (bus is None or setup.source.samples == 1):
        return None
    settings = station.objects or ObjectSettings()
    table = None
    ejection = None
    names = [each.name for each in settings.foreground_of(setup.classes)] if setup.model else []
    if is_asked_for and names and len(names) == len(setup.classes) and station.objects is None:
        log.warning(
            "No class is named belt or background, so every classified pixel is part of an object. "
            "Rename that class, or name it in a station file's objects.background."
        )
    if station.output.objects:
        is_instrument = parse_address(station.source.url) is not None and setup.source.live
        table = ObjectTable(station.output.objects, names, may_wait=not setup.source.live, adds=is_instrument)
        stack.callback(table.close)
    ejectors: list[Ejector] = []
    if station.eject:
        ejection = Ejection(station.eject, setup.source, ejectors, bus)
    sorter = Sorter(settings, setup, bus, table, ejection, on_demand=not is_asked_for)
    sorter.check(setup)  # before any valve is armed
    if station.eject and ejection:
        if not station.eject.outputs:
            log.info("There are no eject.outputs, so pulses are only %s.", "published" if bus else "counted")
        for url in station.eject.outputs:
            ejectors.append(_open_ejector(url, setup))
            stack.callback(ejectors[-1].close)
            ejectors[-1].start(station.eject.lanes, ejection.vitals)
            log.info("Ejecting through %s", ejectors[-1].facts()["url"])
    return sorter


def _open_ejector(url: str, setup: Setup) -> Ejector:
    if (address := parse_address(url)) is None:
        raise InputError(f"eject.outputs should be like valves:///dev/ttyUSB0 or modbus://:5020, but has {url!r}.")
    if not setup.source.live:
        raise InputError(
            f"{address}: valves need real time, but {setup.source.name} is read as fast as it goes. "
            "Give --rate, or remove eject.outputs."
        )
    ejector: Ejector = open_device(EJECTORS, address)
    return ejector
