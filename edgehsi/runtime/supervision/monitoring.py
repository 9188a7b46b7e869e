"""The sinks that serve whoever looks after a station, rather than its results."""

from contextlib import ExitStack

from edgehsi.runtime.scheduling import Scheduling
from edgehsi.runtime.station import Station
from edgehsi.sinks.base import Sink
from edgehsi.sinks.systemd import Systemd


def open_operations(station: Station, stack: ExitStack) -> list[Sink]:
    sinks: list[Sink] = []
    if station.engine.cpu is not None or station.engine.priority is not None:
        sinks.append(Scheduling(station.engine.cpu, station.engine.priority))
    if station.metrics.endpoint:
        from edgehsi.sinks.metrics import Metrics  # http.server takes a while to import

        sinks.append(Metrics(station.metrics.endpoint))
        stack.callback(sinks[-1].close)
    if supervisor := Systemd.if_supervised():
        sinks.append(supervisor)
        stack.callback(supervisor.close)
    return sinks
