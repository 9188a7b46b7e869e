"""The station file: everything that a run needs, in TOML. docs/stations.md explains each key.

The flags of `edgehsi run` fill in the same settings.
"""

import ipaddress
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_THREADS
from edgehsi.core.settings import Positive, Settings, StationPath, parse_settings, without_control_characters
from edgehsi.engine.reference_choice import CalibrationSettings
from edgehsi.formats.toml import read_toml
from edgehsi.sorting.belt import EjectSettings
from edgehsi.sorting.objects import ObjectSettings
from edgehsi.transport.endpoints import full_endpoint

STATION_VERSION = 1


Endpoint = Annotated[str, BeforeValidator(lambda value: full_endpoint(str(value)))]
Share = Annotated[float, Field(gt=0, le=1)]
"""The limit of an alarm. With 1, it is never raised."""


class SourceSettings(Settings):
    """The `[source]` table: the instrument or file that lines come from, and how long to wait for them."""

    url: Annotated[str, BeforeValidator(without_control_characters), Field(min_length=1)]
    options: dict[str, Any] = {}
    rate_hz: Annotated[float, Field(ge=1e-3, le=1e9)] | None = None
    loop: bool = False
    destripe: bool = False
    multi_roi: bool = False
    lines: Annotated[int, Field(ge=1)] | None = None
    max_age_ms: Annotated[float, Field(gt=0, le=3.6e6)] = 100.0
    silence_s: Annotated[float, Field(ge=0)] | None = None
    reconnect_s: Annotated[float, Field(ge=0)] = 60.0


class OutputSettings(Settings):
    """The `[output]` table: the files that results are written to, and the URLs of plug-in sinks."""

    map: StationPath | None = None
    scores: StationPath | None = None
    log: StationPath | None = None
    material: Annotated[str, Field(max_length=200)] | None = None
    objects: StationPath | None = None
    sinks: list[str] = []


class RecordSettings(Settings):
    """The `[record]` table: where raw lines are recorded, and how much of the disk they may take."""

    folder: StationPath | None = None
    part_mb: Positive = 1000.0
    budget_mb: Positive | None = None


class BusSettings(Settings):
    """The `[bus]` table: where results are published, and how many subscribers to wait for at the start."""

    publish: Endpoint | None = None
    wait_subscribers: Annotated[int, Field(ge=0)] = 0
    wait_s: Positive = 60.0


class ControlSettings(Settings):
    """The `[control]` table: where the station takes commands."""

    endpoint: Endpoint | None = None


class MetricsSettings(Settings):
    """The `[metrics]` table: where metrics are served over HTTP."""

    endpoint: Endpoint | None = None


class EngineSettings(Settings):
    """The `[engine]` table: how many threads classify, and how the engine's thread is scheduled and waits."""

    threads: Annotated[int, Field(ge=1, le=MAX_THREADS)] = 1
    cpu: Annotated[int, Field(ge=0)] | None = None
    priority: Annotated[int, Field(ge=1, le=99)] | None = None
    spin: bool = False


class ConsoleSettings(Settings):
    """The `[console]` table: where the web console listens. Any address but loopback needs a token."""

    address: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] | None = None
    """None is the usual port, or a free one if that is taken."""
    token: str | None = Field(default=None, repr=False)

    @model_validator(mode="after")
    def _is_closed(self) -> Self:
        if self.token is not None and not re.fullmatch(r"[!-~]{16,256}", self.token):
            raise ValueError("the token should be 16 to 256 ASCII characters without spaces")
        if not self.is_local and self.token is None:
            raise ValueError(f"other hosts could drive this station at {self.address}. Set a token, or use 127.0.0.1")
        return self

    @property
    def is_local(self) -> bool:
        """Whether the address is loopback. Raises ValueError unless it is localhost or an IP address."""
        try:
            return self.address == "localhost" or ipaddress.ip_address(self.address).is_loopback
        except ValueError:
            raise ValueError(f"the address should be an IP address of this machine, but is {self.address!r}") from None


class StageSettings(Settings):
    """The `[stage]` table: the linear stage of a lab scanner, and the stretch that it scans."""

    url: str
    options: dict[str, Any] = {}
    start_mm: float = 0.0
    length_mm: Positive
    field_of_view_mm: Positive
    run_up_mm: Annotated[float, Field(ge=0)] = 0.0


class SupervisionSettings(Settings):
    """The `[supervision]` table: the limits of the alarms, and the corrections. docs/supervision.md explains each."""

    watch_image: bool = True
    light_level: Share = 0.2
    light_colour: Share = 0.03
    dark_drift: Share = 0.01
    column_level: Share = 0.35
    saturated_pixels: Share = 0.2
    invalid_pixels: Share = 0.05
    rejected_pixels: Share = 0.5
    material_change: Share = 0.03
    unfamiliar_pixels: Share = 0.5
    unseen_pixels: Share = 0.01
    shift_nm: Positive = 2.5
    lost_lines: Share = 0.05
    white_age_h: Positive = 24.0
    dark_age_h: Positive = 24.0
    white_strip: tuple[Annotated[int, Field(ge=0)], Annotated[int, Field(ge=0)]] | None = None
    dark_every_s: Annotated[float, Field(ge=1)] | None = None
    dark_wait_s: Annotated[float, Field(ge=0)] = 300.0

    def strip_samples(self, width: int) -> slice | None:
        """Return the samples of the white strip, if there is one. Raises InputError if they are not in the line."""
        if self.white_strip is None:
            return None
        first, last = sorted(self.white_strip)
        if last >= width or last - first + 1 > width / 2:
            raise InputError(
                f"supervision.white_strip: samples {first} to {last} are no strip of lines of {width} samples. "
                "Give its first and last sample, counted from 0."
            )
        return slice(first, last + 1)


class Station(Settings):
    """A whole station file. An optional table, such as `eject`, is None if the file does not have it."""

    version: Annotated[int, Field(ge=1)] = STATION_VERSION
    model: StationPath | None = None
    keys: StationPath | None = None
    source: SourceSettings
    engine: EngineSettings = EngineSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    output: OutputSettings = OutputSettings()
    record: RecordSettings = RecordSettings()
    bus: BusSettings = BusSettings()
    control: ControlSettings = ControlSettings()
    metrics: MetricsSettings = MetricsSettings()
    console: ConsoleSettings | None = None
    stage: StageSettings | None = None
    objects: ObjectSettings | None = None
    eject: EjectSettings | None = None
    supervision: SupervisionSettings = SupervisionSettings()
    _file: Path | None = PrivateAttr(None)

    def model_post_init(self, context: Any, /) -> None:
        self._file = context.get("file") if context else None

    @property
    def file(self) -> Path | None:
        """The file that it was read from, if any."""
        return self._file


def load_station(source: str, flags: Mapping[str, Any]) -> tuple[Station, Path]:
    """Read a station from a `.toml` file, or make one for a source's URL or path, and apply flags on top.

    `flags` has keys such as "bus.publish", and a value of None means that the flag was not given. Also returns the
    folder from which the source's own relative paths count.
    """
    is_file = source.lower().endswith(".toml") and "://" not in source
    table: dict[str, Any] = read_toml(Path(source), STATION_VERSION) if is_file else {"source": {"url": source}}
    folder = Path(source).parent if is_file else Path()

    for key, value in flags.items():
        if value is None:
            continue
        *sections, name = key.split(".")
        section = table.setdefault(sections[0], {}) if sections else table
        if not isinstance(section, dict):  # a mistake in the file, which is refused below
            continue
        if is_file and isinstance(value, Path):
            value = value.absolute()  # a flag's path counts from the working directory, not from the file
        section[name] = value

    origin = source if is_file else "The options"
    return parse_settings(Station, table, origin, {"folder": folder, "file": Path(source) if is_file else None}), folder
