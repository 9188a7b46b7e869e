"""Opening the files that a station writes."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial

from edgehsi.core.atomic import refuse_overwriting
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.runtime.station import Station
from edgehsi.sinks.base import Setup, Sink
from edgehsi.sinks.class_map import ClassMap
from edgehsi.sinks.readings import Reading, Readings
from edgehsi.sinks.recorder import Recorder
from edgehsi.sinks.recording_writer import DiskLimits
from edgehsi.sinks.spectra_log import SpectraLog


def open_outputs(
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
