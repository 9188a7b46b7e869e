"""The arguments of the control commands. A client can import these without importing the engine."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from edgehsi.core.settings import NumberOrPath, Settings


class NoArguments(Settings):
    """The arguments of a command that takes none."""


class SwapModel(Settings):
    """The arguments of `model`."""

    path: Path


class TakeReference(Settings):
    """The arguments of `reference`. `save` names a calibration file, and `force` accepts a pair that has problems."""

    kind: Literal["dark", "white"]
    lines: Annotated[int, Field(ge=1, le=100_000)] | None = None
    save: Path | None = None
    force: bool = False
    white_reflectance: NumberOrPath | None = None


class Record(Settings):
    """The arguments of `record`."""

    folder: Path


class SetExposure(Settings):
    """The arguments of `exposure`."""

    exposure_us: Annotated[float, Field(gt=0)]


class SetSpeed(Settings):
    """The arguments of `speed`."""

    speed_m_s: Annotated[float, Field(ge=0, le=1e6)]


class TakeSnapshot(Settings):
    """The arguments of `snapshot`."""

    path: Path
    lines: Annotated[int, Field(ge=1, le=100_000)] = 400
