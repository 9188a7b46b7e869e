"""A station, opened: everything that can be refused is refused here, before a line is read or a file replaced."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from edgehsi.core.atomic import refuse_overwriting
from edgehsi.core.cube import Cube
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.core.source import Source, SourceInfo
from edgehsi.engine.references import References, load_calibration
from edgehsi.engine.stream import compile_everything
from edgehsi.formats.options import DEFAULTS, ReadOptions
from edgehsi.formats.recording import Recording
from edgehsi.formats.references import load_references
from edgehsi.model.storage import load_model
from edgehsi.runtime.commands import Commands
from edgehsi.runtime.control import ControlServer
from edgehsi.runtime.feed import DirectFeed, Feed
from edgehsi.runtime.live_feed import LiveFeed, Patience
from edgehsi.runtime.loop import Runner
from edgehsi.runtime.process import stop_on_signals, tuned_interpreter
from edgehsi.runtime.processor import Processor
from edgehsi.runtime.recorded_setups import RecordedSetups, first_model
from edgehsi.runtime.replay import Replay
from edgehsi.runtime.scan import Scan
from edgehsi.runtime.sorting import open_sorter
from edgehsi.runtime.sources import SOURCES, STAGES, open_device, open_file, parse_address
from edgehsi.runtime.station import CalibrationSettings, Station
from edgehsi.sinks.base import Report, Setup, Sink
from edgehsi.sinks.bus import Bus
from edgehsi.sinks.class_map import ClassMap
from edgehsi.sinks.preview import Preview, publish_reading
from edgehsi.sinks.readings import Reading, Readings, SpectraLog
from edgehsi.sinks.recorder import Recorder
from edgehsi.sinks.recording_writer import DiskLimits

log = logging.getLogger(__name__)

_ANY_LOCAL_PORT = "tcp://127.0.0.1:0"


@dataclass(eq=False)
class Session:
    station: Station
    runner: Runner
    commands: Commands
    cube: Cube | None
    """What is being replayed, if the source is a file."""
    bus: Bus | None
    control: ControlServer | None
    reading_listeners: list[Callable[[Reading], None]]
    """Told of each spectrum, if the source is one sample wide."""

    def run(self) -> Report:
        if self.bus and self.station.bus.wait_subscribers:
            _wait_for_subscribers(self.bus, self.station.bus.wait_subscribers, self.station.bus.wait_s)
        if self.control:
            self.control.serve(self.commands.execute)
        with tuned_interpreter(), stop_on_signals(self.runner):
            return self.runner.run()


@contextmanager
def open_session(
    station: Station,
    folder: Path = Path(),
    read_options: ReadOptions = DEFAULTS,
    *,
    needs_model: bool = True,
    cube: Cube | None = None,
) -> Iterator[Session]:
    """Relative paths of the source count from `folder`. `cube` is the station's file, if it is already open."""
    if station.bus.wait_subscribers and not station.bus.publish:
        raise InputError("There is no bus for subscribers to join. Give --publish ENDPOINT as well.")
    model = load_model(station.model) if station.model else None
    with ExitStack() as stack:
        feed, cube = _open_feed(station, folder, read_options, cube)
        stack.callback(feed.close)
        model = model or (first_model(cube) if isinstance(cube, Recording) else None)
        if model is None and needs_model:
            raise InputError("A model is needed. Make one with `edgehsi train`, and give it with --model.")
        if model is None and (fixed := station.output.map or station.output.objects):
            raise InputError(f"{fixed}: its classes are fixed at the start, so it needs a model. Give --model.")
        setup = Setup(feed.info, choose_references(station.calibration, feed.info, cube, read_options), model)
        bus = control = None
        if station.bus.publish or station.console:
            lossless = not feed.info.live and station.bus.wait_subscribers > 0
            bus = Bus(station.bus.publish or _ANY_LOCAL_PORT, lossless, on_demand=not station.bus.publish)
            stack.callback(bus.close)
        if station.control.endpoint or station.console:
            control = ControlServer(station.control.endpoint or _ANY_LOCAL_PORT)
            stack.callback(control.close)
            compile_everything()  # so that no model which is swapped in has to compile one
        listeners: list[Callable[[Reading], None]] = []
        sinks = [*([bus] if bus else []), *_open_outputs(station, setup, cube, listeners, stack)]
        if bus:
            sinks.append(Preview(bus, feed.info))
            listeners.append(partial(publish_reading, bus))
        for sink in sinks:
            sink.check(setup)
        processor = Processor(setup)
        if sorter := open_sorter(station, setup, bus, stack):
            sinks.insert(0, sorter)  # valves are served first, and closed first
        runner = Runner(feed, processor, sinks, station.source.lines)
        stack.callback(runner.errands.close)
        if isinstance(cube, Recording):
            chosen = station.calibration != CalibrationSettings()
            runner.before_line = RecordedSetups(cube, runner, station.model is not None, chosen)
        if bus and station.bus.publish:
            log.info("Publishing on %s", bus.endpoint)
        if control and station.control.endpoint:
            log.info("Taking commands on %s", control.endpoint)
        commands = Commands(runner, _disk_limits(station), station.model)
        yield Session(station, runner, commands, cube, bus, control, listeners)


def choose_references(
    settings: CalibrationSettings, source: SourceInfo, cube: Cube | None, options: ReadOptions
) -> References:
    """Named references win over a calibration file, and that over what comes with the source."""
    base = References(source.bands, source.samples, source.dark, source.white, source.saturation, source.exposure_us)
    if settings.file:
        stored = load_calibration(settings.file)
        stored.check_fits(source.bands, source.samples, settings.file)
        base, cube = replace(stored, bands=source.bands, saturation=source.saturation or stored.saturation), None
    dark, white = load_references(source.bands, source.samples, settings.dark, settings.white, options, cube)
    is_bare = all(each is None for each in (dark, white, base.dark, base.white))
    return replace(
        base,
        exposure_us=None if is_bare else base.exposure_us,
        dark=base.dark if dark is None else dark,
        white=base.white if white is None else white,
        saturation=settings.saturation or base.saturation,
    )


def _open_feed(station: Station, folder: Path, options: ReadOptions, cube: Cube | None) -> tuple[Feed, Cube | None]:
    settings, reopen = station.source, None
    source: Source
    address = parse_address(settings.url, settings.options, folder)
    if address is None:
        if settings.options or station.stage:
            raise InputError(f"{settings.url}: a file takes no source options and no stage. Remove them.")
        cube = open_file(folder / Path(settings.url).expanduser(), options) if cube is None else cube
        source = Replay(cube, settings.rate_hz, settings.loop)
    else:
        if settings.loop:
            raise InputError(f"{address}: only a file can loop. Leave out --loop.")
        if settings.rate_hz:
            address = replace(address, options={**address.options, "rate": settings.rate_hz})
        reopen = partial(open_device, SOURCES, address)
        source = reopen()
    if station.stage:
        source, reopen = _with_stage(source, station, folder), None
    if not source.info.live:
        return DirectFeed(source), cube
    silence_s = source.info.max_silence_s if settings.silence_s is None else settings.silence_s
    return LiveFeed(source, reopen, Patience(settings.max_age_ms, silence_s, settings.reconnect_s)), cube


def _with_stage(camera: Source, station: Station, folder: Path) -> Source:
    assert station.stage is not None
    try:
        if (address := parse_address(station.stage.url, station.stage.options, folder)) is None:
            raise InputError(f"stage.url should be like zaber:///dev/ttyUSB0, but is {station.stage.url!r}.")
        return Scan(camera, open_device(STAGES, address), station.stage)
    except BaseException:
        camera.close()
        raise


def _open_outputs(
    station: Station, setup: Setup, cube: Cube | None, listeners: list[Callable[[Reading], None]], stack: ExitStack
) -> Sequence[Sink]:
    source, output, references = setup.source, station.output, station.calibration
    inputs = [
        *(cube.files if cube is not None else ()),
        station.model,
        references.file,
        references.dark,
        references.white,
    ]
    inputs += [path.with_suffix(".hdr") for path in (references.dark, references.white) if path]
    sinks: list[Sink] = []
    if output.map:
        class_map = ClassMap(output.map, setup, None if station.source.loop else cube)
        stack.callback(class_map.close)
        refuse_overwriting(class_map.files, inputs)
        sinks.append(class_map)
        if output.objects and output.objects.resolve() in [path.resolve() for path in class_map.files]:
            raise InputError(f"{output.objects}: the map is written there too. Choose another name.")
    if output.objects:
        refuse_overwriting([output.objects], [*inputs, output.log])
    if output.log:
        if source.samples > 1:
            raise InputError(f"--log is for single spectra, but {source.name} is {source.samples} wide. Use --record.")
        refuse_overwriting([output.log], inputs)
        listeners.append(SpectraLog(output.log, source.bands).add)
    if source.samples == 1 and (listeners or not setup.model or not setup.model.delay_lines):
        sinks.append(Readings(listeners))
    if station.record.folder:
        refuse_overwriting([station.record.folder], [None if cube is None else cube.path])
        sinks.append(Recorder(station.record.folder, source, _disk_limits(station)))
        stack.callback(sinks[-1].close)
    return sinks


def _disk_limits(station: Station) -> DiskLimits:
    budget_mb = station.record.budget_mb
    return DiskLimits(round(station.record.part_mb * 1e6), None if budget_mb is None else round(budget_mb * 1e6))


def _wait_for_subscribers(bus: Bus, count: int, timeout_s: float) -> None:
    log.info("Waiting for %d subscriber%s.", count, "s" * (count > 1))
    deadline = time.monotonic() + timeout_s
    while not bus.has_subscribers(count, timeout_ms=100):
        if time.monotonic() > deadline:
            raise EdgehsiError(
                f"{bus.endpoint}: {count} subscribers were awaited, but had not joined after {timeout_s:g} s."
            )
