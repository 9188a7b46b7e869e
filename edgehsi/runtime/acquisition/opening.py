"""Opening a station's source, with its stage and its destriping, as a feed of lines."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.source import Source
from edgehsi.engine.reference_choice import bright_value_to_check
from edgehsi.engine.references import References
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.spectra_cube import open_as_cube
from edgehsi.model.model import Model
from edgehsi.runtime.acquisition.backlog_clock import BacklogClock
from edgehsi.runtime.acquisition.camera import for_reopening, source_address
from edgehsi.runtime.acquisition.destriping import DestripedSource
from edgehsi.runtime.acquisition.feed import DirectFeed, Feed
from edgehsi.runtime.acquisition.live_feed import LiveFeed
from edgehsi.runtime.acquisition.replay import Replay
from edgehsi.runtime.acquisition.source_reader import SourceReader, SourceTimeouts
from edgehsi.runtime.acquisition.stage_scan import StageScan
from edgehsi.runtime.drivers import SOURCES, STAGES, open_device, parse_address
from edgehsi.runtime.station import Station


def open_feed(
    station: Station,
    model: Model | None,
    folder: Path,
    options: ReadOptions,
    cube: Cube | None,
    references_in_use: Callable[[], References | None],
) -> tuple[Feed, Cube | None]:
    """Open the station's source as a feed. Also return the cube that is replayed, if the source is a file.

    `cube` is that file, if it is already open, and relative paths count from `folder`. `model` is for multi-ROI, and
    `references_in_use` for destriping.

    An instrument is reopened after it vanishes, except during a stage scan.
    """
    settings = station.source
    source: Source
    reopen: Callable[[], Source] | None = None
    address = source_address(station, folder, model)
    if address is None:
        if settings.options or station.stage:
            raise InputError(f"{settings.url}: a file takes no source options and no stage. Remove them.")
        cube = open_as_cube(folder / Path(settings.url).expanduser(), options) if cube is None else cube
        source = Replay(cube, settings.rate_hz, settings.loop, bright_value_to_check(station.calibration, cube))
    else:
        if settings.loop:
            raise InputError(f"{address}: only a file can loop. Leave out --loop.")
        source = open_device(SOURCES, address)
        reopen = partial(open_device, SOURCES, for_reopening(address, source))

    if station.stage:
        source = _with_stage(source, station, folder)
        reopen = None
    if settings.destripe:
        source = _destriped(source, references_in_use)
        if reopen is not None:
            reopen = partial(_reopen_destriped, reopen, references_in_use)

    if not source.info.live:
        return DirectFeed(source), cube
    timeouts = SourceTimeouts(settings.max_age_ms, settings.silence_s, settings.reconnect_s)
    backlog_clock = None
    if station.eject and address is not None:  # without valves, a late result is better than none
        rate_hz = source.info.rate_hz or station.eject.line_rate_hz
        backlog_clock = BacklogClock(rate_hz, is_steady=station.eject.encoder_mm_per_line is None)
    return LiveFeed(SourceReader(source, reopen, timeouts, backlog_clock), station.engine.spin), cube


def _reopen_destriped(reopen: Callable[[], Source], references_in_use: Callable[[], References | None]) -> Source:
    return _destriped(reopen(), references_in_use)


def _destriped(source: Source, references_in_use: Callable[[], References | None]) -> Source:
    """Wrap a source in destriping, and close it if that fails."""
    try:
        return DestripedSource(source, references_in_use)
    except BaseException:
        source.close()
        raise


def _with_stage(camera: Source, station: Station, folder: Path) -> Source:
    """Open the station's stage and combine it with the camera, which is closed if that fails."""
    assert station.stage is not None
    try:
        address = parse_address(station.stage.url, station.stage.options, folder)
        if address is None:
            raise InputError(f"stage.url should be like zaber:///dev/ttyUSB0, but is {station.stage.url!r}.")
        return StageScan(camera, open_device(STAGES, address), station.stage)
    except BaseException:
        camera.close()
        raise
