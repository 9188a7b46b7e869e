"""Opening a station. Everything that can be refused is refused here, before a line is read or a file replaced."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from edgehsi.core.cube import Cube
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.engine.reference_choice import choose_references
from edgehsi.engine.references import References
from edgehsi.engine.stream import compile_everything
from edgehsi.formats.options import DEFAULTS, ReadOptions
from edgehsi.formats.recording import Recording
from edgehsi.model.model import load_model
from edgehsi.runtime.acquisition.opening import open_feed
from edgehsi.runtime.control.air_switch import AirSwitch, PauseMarker
from edgehsi.runtime.control.commands import Commands
from edgehsi.runtime.control.server import ControlServer
from edgehsi.runtime.loop import Runner
from edgehsi.runtime.outputs import OutputFaults, disk_limits, open_outputs, open_plugin_sinks
from edgehsi.runtime.process import stop_on_signals, tuned_interpreter
from edgehsi.runtime.processor import Processor
from edgehsi.runtime.recorded_setups import RecordedSetups, first_model, recorded_classes
from edgehsi.runtime.sorting import open_object_table, open_sorter
from edgehsi.runtime.station import Station
from edgehsi.runtime.supervising import supervise
from edgehsi.runtime.supervision.monitoring import open_operations
from edgehsi.sinks.base import Report, Setup, Sink
from edgehsi.sinks.bus import Bus
from edgehsi.sinks.preview import Preview, publish_reading
from edgehsi.sinks.readings import Reading
from edgehsi.sorting.sorter import Sorter

log = logging.getLogger(__name__)

_ANY_LOCAL_PORT = "tcp://127.0.0.1:0"


@dataclass(eq=False)
class Session:
    """An open station that is ready to run. It is valid inside the block of `open_session`."""

    station: Station
    runner: Runner
    commands: Commands
    cube: Cube | None
    """What is being replayed, if the source is a file."""
    bus: Bus | None
    control: ControlServer | None
    reading_listeners: list[Callable[[Reading], None]]
    """Functions that are called with each reading, if the source is one sample wide."""

    def run(self) -> Report:
        """Wait for any subscribers, start taking commands, and run to the end on this thread. Return the report."""
        if self.bus and self.station.bus.wait_subscribers:
            _wait_for_subscribers(self.bus, self.station.bus.wait_subscribers, self.station.bus.wait_s)
        if self.control:
            self.control.serve(self.commands)
        with tuned_interpreter(), stop_on_signals(self.runner):
            try:
                return self.runner.run()
            except InputError as error:
                if self.cube is None and self.runner.position:  # the settings were good enough, so a restart may help
                    raise EdgehsiError(str(error)) from error
                raise


@contextmanager
def open_session(
    station: Station,
    folder: Path = Path(),
    read_options: ReadOptions = DEFAULTS,
    *,
    needs_model: bool = True,
    cube: Cube | None = None,
) -> Iterator[Session]:
    """Open a station's source, model and outputs, and close them all when the block ends.

    Relative paths of the source count from `folder`. `cube` is the station's file, if it is already open. With
    `needs_model`, a station that has no model is refused unless it records or logs.
    """
    if station.bus.wait_subscribers and not station.bus.publish:
        raise InputError("There is no bus for subscribers to join. Give --publish ENDPOINT as well.")
    model = load_model(station.model) if station.model else None

    def references_in_use() -> References | None:
        """Return the references for destriping, or None while new ones are being taken.

        It is first called when the source starts, by which time there is a runner.
        """
        return None if runner.setup.shows_reference else runner.setup.references

    with ExitStack() as stack:
        is_callers_cube = cube is not None
        feed, cube = open_feed(station, model, folder, read_options, cube, references_in_use)
        if cube is not None and not is_callers_cube:
            stack.enter_context(cube)
        stack.callback(feed.close)

        if model is None and isinstance(cube, Recording):
            model = first_model(cube)
        if model is None:
            _check_can_run_without_model(station, needs_model)
        references = choose_references(station.calibration, feed.info, cube, read_options)
        setup = Setup(feed.info, references, model, station.engine.threads)

        bus = _open_bus(station, feed.info.live, stack)
        control = _open_control(station, stack)

        listeners: list[Callable[[Reading], None]] = []
        sinks: list[Sink] = [bus] if bus else []
        later_classes = recorded_classes(cube) if isinstance(cube, Recording) and not station.model else []
        faults = OutputFaults(station)
        sinks += [*open_outputs(station, setup, cube, later_classes, listeners, faults, stack), faults]
        if bus:
            sinks.append(Preview(bus, feed.info))
            listeners.append(partial(publish_reading, bus))
        sinks += open_plugin_sinks(station, folder, feed.info, stack)  # after ours, which they must not delay
        for sink in sinks:
            sink.check(setup)

        processor = Processor(setup)
        table = open_object_table(station, setup, later_classes, bus, faults, stack)
        if sorter := open_sorter(station, setup, cube, bus, table, stack):
            sinks.insert(0, sorter)  # valves are served first, and closed first
        sinks += open_operations(station, stack)

        runner: Runner = Runner(feed, processor, sinks, station.source.lines)
        stack.callback(runner.close_calls)
        if isinstance(cube, Recording) and (len(cube.setups) > 1 or cube.breaks):
            runner.before_line = RecordedSetups(cube, runner, station.model is not None, station.calibration, sorter)

        air = _air_switch(station, sorter)
        panel = station.calibration.white_reflectance
        commands = Commands(runner, disk_limits(station), station.model, panel, air)
        if air:
            air.ejection.vitals.command = commands.execute
        supervise(station, runner, sorter, cube, commands, stack)

        if bus and station.bus.publish:
            log.info("Publishing on %s", bus.endpoint)
        if control and station.control.endpoint:
            log.info("Taking commands on %s", control.endpoint)
        yield Session(station, runner, commands, cube, bus, control, listeners)


def _air_switch(station: Station, sorter: Sorter | None) -> AirSwitch | None:
    """Make the switch for the station's ejection, if it has any. With valves, a pause is kept beside its file."""
    if sorter is None or sorter.ejection is None or station.eject is None:
        return None
    marker = PauseMarker(station.file, station.eject.outputs) if station.file and station.eject.outputs else None
    return AirSwitch(sorter.ejection, marker)


def _check_can_run_without_model(station: Station, needs_model: bool) -> None:
    if needs_model and not (station.output.log or station.record.folder):
        raise InputError(
            "A model is needed: give --model. To gather data for `edgehsi train` first, give --console, "
            "--record DIR or, for a spectrometer, --log FILE.csv --material NAME."
        )
    path = station.output.map or station.output.objects
    if path:
        raise InputError(f"{path}: its classes are fixed at the start, so it needs a model. Give --model.")


def _open_bus(station: Station, is_live: bool, stack: ExitStack) -> Bus | None:
    """Open the bus if the station publishes, or on any local port if only the console needs one."""
    if not (station.bus.publish or station.console):
        return None
    lossless = not is_live and station.bus.wait_subscribers > 0
    bus = Bus(station.bus.publish or _ANY_LOCAL_PORT, lossless, on_demand=not station.bus.publish, keys=station.keys)
    stack.callback(bus.close)
    return bus


def _open_control(station: Station, stack: ExitStack) -> ControlServer | None:
    """Open the control socket if the station has one, or on any local port if only the console needs one."""
    if not (station.control.endpoint or station.console):
        return None
    control = ControlServer(station.control.endpoint or _ANY_LOCAL_PORT, station.keys)
    stack.callback(control.close)
    compile_everything()  # so that a model which is swapped in has no kernel to compile
    return control


def _wait_for_subscribers(bus: Bus, count: int, timeout_s: float) -> None:
    log.info("Waiting for %d subscriber%s.", count, "s" if count > 1 else "")
    deadline = time.monotonic() + timeout_s
    while not bus.has_subscribers(count, timeout_ms=100):
        if time.monotonic() > deadline:
            raise EdgehsiError(
                f"{bus.endpoint}: {count} subscribers were awaited, but had not joined after {timeout_s:g} s."
            )
