"""Opening a station's outputs: the files that it writes, and the sinks of plug-ins."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from edgehsi.core.alarms import Alarm, AlarmKind
from edgehsi.core.atomic import refuse_overwriting
from edgehsi.core.classes import ClassInfo
from edgehsi.core.cube import Cube
from edgehsi.core.errors import EdgehsiError, InputError, StorageError
from edgehsi.core.source import SourceInfo
from edgehsi.formats.envi.writer import output_files
from edgehsi.runtime.drivers import open_device, parse_address
from edgehsi.runtime.station import Station
from edgehsi.sinks.base import Setup, Sink
from edgehsi.sinks.class_map import ClassMap
from edgehsi.sinks.plugin import SINKS, PluginSink
from edgehsi.sinks.readings import Reading, Readings
from edgehsi.sinks.recording.recorder import Recorder
from edgehsi.sinks.recording.writer import DiskLimits
from edgehsi.sinks.score_map import ScoreMap
from edgehsi.sinks.spectra_log import SpectraLog


class OutputFaults(Sink):
    """The alarms of outputs that have failed under a sorter, whose valves matter more than its files."""

    def __init__(self, station: Station) -> None:
        self._sorts = station.eject is not None and parse_address(station.source.url) is not None
        self._alarms: dict[Path, str] = {}

    @contextmanager
    def noting(self, path: Path, outcome: str = "Sorting goes on without it, until a restart.") -> Iterator[None]:
        """Turn a StorageError in the block into an alarm, if the station sorts. Success clears that of the path."""
        try:
            yield
            self._alarms.pop(path, None)
        except StorageError as error:
            if not self._sorts:
                raise
            self._alarms[path] = Alarm(AlarmKind.WRITING_FAILED, f"{error} {outcome}", path)

    def alarms(self) -> list[str]:
        return list(self._alarms.values())


def open_outputs(
    station: Station,
    setup: Setup,
    cube: Cube | None,
    later_classes: Sequence[ClassInfo],
    listeners: list[Callable[[Reading], None]],
    faults: OutputFaults,
    stack: ExitStack,
) -> Sequence[Sink]:
    """Open the sinks for the maps, a point spectrometer's readings and the recording, as the station asks.

    `cube` is the file being replayed, if any, and `later_classes` are those of its further models. A log of spectra is
    added to `listeners`, and `stack` closes the sinks. Raises InputError if an output would overwrite an input, or if
    the object table would overwrite the map or the log.
    """
    source = setup.source
    output = station.output
    inputs = _input_files(station, cube)
    sinks: list[Sink] = []

    written = [output.objects.resolve()] if output.objects else []
    for path in filter(None, (output.map, output.scores)):
        files = output_files(path)
        refuse_overwriting(files, inputs)
        if shared := [file for file in files if file.resolve() in written]:
            raise InputError(f"{shared[0]}: the map is written there too. Choose another name.")
        written += [file.resolve() for file in files]
    if output.scores:
        with faults.noting(output.scores):
            score_map = ScoreMap(output.scores, setup)
            stack.callback(score_map.close)
            sinks.append(score_map)
    if output.map:
        with faults.noting(output.map):
            class_map = ClassMap(output.map, setup, None if station.source.loop else cube, later_classes)
            stack.callback(class_map.close)
            sinks.append(class_map)
    if output.objects:
        refuse_overwriting([output.objects], [*inputs, output.log])

    if output.log:
        if source.samples > 1:
            raise InputError(f"--log is for single spectra, but {source.name} is {source.samples} wide. Use --record.")
        refuse_overwriting([output.log], inputs)
        with faults.noting(output.log):
            listeners.append(partial(_log, SpectraLog(output.log, source.bands), output.material or "", faults))
    elif output.material:
        raise InputError("--material names the rows of a log. Give --log FILE.csv as well.")
    if source.samples == 1 and (listeners or not setup.model or not setup.model.delay_lines):
        sinks.append(Readings(listeners))

    if station.record.folder:
        refuse_overwriting([station.record.folder], [None if cube is None else cube.path])
        with faults.noting(station.record.folder):
            recorder = Recorder(station.record.folder, source, disk_limits(station))
            sinks.append(recorder)
            stack.callback(recorder.close)
    return sinks


def _log(spectra_log: SpectraLog, material: str, faults: OutputFaults, reading: Reading) -> None:
    with faults.noting(spectra_log.path, "Readings are left out meanwhile."):
        spectra_log.add(reading, material)


def _input_files(station: Station, cube: Cube | None) -> list[Path | None]:
    """List the files that a run reads, with None for each that is not given."""
    references = station.calibration
    inputs: list[Path | None] = [] if cube is None else list(cube.files)
    inputs += [station.model, references.file, references.dark, references.white]
    inputs += [path.with_suffix(".hdr") for path in (references.dark, references.white) if path]
    return inputs


def disk_limits(station: Station) -> DiskLimits:
    """Return the station's limits on a recording, in bytes."""
    record = station.record
    part_bytes = round(record.part_mb * 1e6)
    budget_bytes = None if record.budget_mb is None else round(record.budget_mb * 1e6)
    return DiskLimits(part_bytes, budget_bytes)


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
