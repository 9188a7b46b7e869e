"""The sinks that serve whoever looks after a station, rather than its results."""

from contextlib import ExitStack

from edgehsi.runtime.scheduling import Scheduling
from edgehsi.runtime.station import Station
from edgehsi.sinks.base import Sink
from edgehsi.sinks.systemd import Systemd


def open_operations(station: Station, stack: ExitStack) -> list[Sink]:
    """Open the sinks for scheduling, metrics and systemd, each only if it is wanted. `stack` closes them."""
    sinks: list[Sink] = []
    if station.engine.cpu is not None or station.engine.priority is not None:
        sinks.append(Scheduling(station.engine.cpu, station.engine.priority, station.engine.spin))
    if station.metrics.endpoint:
        from edgehsi.sinks.metrics import Metrics  # http.server takes a while to import

        metrics = Metrics(station.metrics.endpoint)
        sinks.append(metrics)
        stack.callback(metrics.close)
    if supervisor := Systemd.if_supervised():
        sinks.append(supervisor)
        stack.callback(supervisor.close)
    return sinks
