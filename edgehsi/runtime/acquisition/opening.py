"""Opening a station's source, with its stage and its destriping, as a feed of lines."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.source import Source
from edgehsi.engine.reference_choice import bright_value_to_check
from edgehsi.engine.references import References
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.spectra_cube import open_as_cube
from edgehsi.runtime.acquisition.destriping import Destriped
from edgehsi.runtime.acquisition.feed import DirectFeed, Feed
from edgehsi.runtime.acquisition.live_feed import LiveFeed, SourceTimeouts
from edgehsi.runtime.acquisition.replay import Replay
from edgehsi.runtime.acquisition.stage_scan import StageScan
from edgehsi.runtime.drivers import SOURCES, STAGES, open_device, parse_address
from edgehsi.runtime.station import Station


def open_feed(
    station: Station, folder: Path, options: ReadOptions, cube: Cube | None, in_use: Callable[[], References | None]
) -> tuple[Feed, Cube | None]:
    settings = station.source
    source: Source
    reopen: Callable[[], Source] | None = None
    address = parse_address(settings.url, settings.options, folder)
    if address is None:
        if settings.options or station.stage:
            raise InputError(f"{settings.url}: a file takes no source options and no stage. Remove them.")
        cube = open_as_cube(folder / Path(settings.url).expanduser(), options) if cube is None else cube
        source = Replay(cube, settings.rate_hz, settings.loop, bright_value_to_check(station.calibration, cube))
    else:
        if settings.loop:
            raise InputError(f"{address}: only a file can loop. Leave out --loop.")
        if settings.rate_hz:
            address = replace(address, options={**address.options, "rate": settings.rate_hz})
        reopen = partial(open_device, SOURCES, address)
        source = reopen()
    if station.stage:
        source = _with_stage(source, station, folder)
        reopen = None
    if settings.destripe:
        source = _destriped(source, in_use)
        plain = reopen
        reopen = None if plain is None else lambda: _destriped(plain(), in_use)
    if not source.info.live:
        return DirectFeed(source), cube
    return LiveFeed(source, reopen, SourceTimeouts(settings.max_age_ms, settings.silence_s, settings.reconnect_s)), cube


def _destriped(source: Source, in_use: Callable[[], References | None]) -> Source:
    try:
        return Destriped(source, in_use)
    except BaseException:
        source.close()
        raise


def _with_stage(camera: Source, station: Station, folder: Path) -> Source:
    assert station.stage is not None
    try:
        if (address := parse_address(station.stage.url, station.stage.options, folder)) is None:
            raise InputError(f"stage.url should be like zaber:///dev/ttyUSB0, but is {station.stage.url!r}.")
        return StageScan(camera, open_device(STAGES, address), station.stage)
    except BaseException:
        camera.close()
        raise
