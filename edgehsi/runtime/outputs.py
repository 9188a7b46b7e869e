"""Opening a station's outputs: the files that it writes, and the sinks of plug-ins."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from edgehsi.core.atomic import refuse_overwriting
from edgehsi.core.cube import Cube
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.core.source import SourceInfo
from edgehsi.runtime.drivers import open_device, parse_address
from edgehsi.runtime.station import Station
from edgehsi.sinks.base import Setup, Sink
from edgehsi.sinks.class_map import ClassMap
from edgehsi.sinks.plugin import SINKS, PluginSink
from edgehsi.sinks.readings import Reading, Readings
from edgehsi.sinks.recording.recorder import Recorder
from edgehsi.sinks.recording.writer import DiskLimits
from edgehsi.sinks.spectra_log import SpectraLog


def open_outputs(
    station: Station, setup: Setup, cube: Cube | None, listeners: list[Callable[[Reading], None]], stack: ExitStack
) -> Sequence[Sink]:
    source = setup.source
    output = station.output
    references = station.calibration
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
        listeners.append(partial(SpectraLog(output.log, source.bands).add, material=output.material or ""))
    elif output.material:
        raise InputError("--material names the rows of a log. Give --log FILE.csv as well.")
    if source.samples == 1 and (listeners or not setup.model or not setup.model.delay_lines):
        sinks.append(Readings(listeners))
    if station.record.folder:
        refuse_overwriting([station.record.folder], [None if cube is None else cube.path])
        sinks.append(Recorder(station.record.folder, source, disk_limits(station)))
        stack.callback(sinks[-1].close)
    return sinks


def disk_limits(station: Station) -> DiskLimits:
    budget_mb = station.record.budget_mb
    return DiskLimits(round(station.record.part_mb * 1e6), None if budget_mb is None else round(budget_mb * 1e6))


def open_plugin_sinks(station: Station, folder: Path, source: SourceInfo, stack: ExitStack) -> list[Sink]:
    """Open the sinks that other packages bring. Relative paths among their options count from `folder`."""
    sinks: list[Sink] = []
    for url in station.output.sinks:
        address = parse_address(url, folder=folder)
        if address is None:
            raise InputError(f"A sink is named by a URL such as mqtt://broker, but found {url!r}.")
        sink = open_device(SINKS, address)
        if not isinstance(sink, Sink):
            raise EdgehsiError(
                f"The plug-in for {address.scheme}:// should return an edgehsi.plugins.Sink, "
                f"but returned {type(sink).__name__}."
            )
        stack.callback(sink.close)
        sinks.append(PluginSink(address, sink, source.live))
    return sinks
