"""Opening a station's source, and choosing its references."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MOST_REFLECTANCE
from edgehsi.core.source import Source, SourceInfo
from edgehsi.engine.references import References, load_calibration
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.references import load_references
from edgehsi.runtime.destriping import Destriped
from edgehsi.runtime.feed import DirectFeed, Feed
from edgehsi.runtime.live_feed import LiveFeed, Patience
from edgehsi.runtime.replay import Replay
from edgehsi.runtime.scan import Scan
from edgehsi.runtime.sources import SOURCES, STAGES, open_device, open_file, parse_address
from edgehsi.runtime.station import CalibrationSettings, Station

_DIMMEST_WHITE = 50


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
    chosen = replace(
        base,
        exposure_us=None if is_bare else base.exposure_us,
        dark=base.dark if dark is None else dark,
        white=base.white if white is None else white,
        saturation=settings.saturation or base.saturation,
    )
    _refuse_calibrating_twice(source, chosen)
    return chosen


def _refuse_calibrating_twice(source: SourceInfo, references: References) -> None:
    may_be_reflectance = not source.gives_counts and (source.bright_value or np.inf) <= MOST_REFLECTANCE
    if may_be_reflectance and references.white is not None and np.mean(references.white > _DIMMEST_WHITE) > 0.5:
        raise InputError(
            f"{source.name}: its values reach about {source.bright_value:.2g}, so they are reflectance already, while "
            "the white reference is in counts. Leave out the references."
        )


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
    if settings.destripe:
        source, plain = _destriped(source, in_use), reopen
        reopen = None if plain is None else lambda: _destriped(plain(), in_use)
    if not source.info.live:
        return DirectFeed(source), cube
    return LiveFeed(source, reopen, Patience(settings.max_age_ms, settings.silence_s, settings.reconnect_s)), cube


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
        return Scan(camera, open_device(STAGES, address), station.stage)
    except BaseException:
        camera.close()
        raise
