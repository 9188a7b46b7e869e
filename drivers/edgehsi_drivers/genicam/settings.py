"""The options of a camera's URL, and profiles: what holds for every unit of a model."""

import os
from collections.abc import Mapping
from fnmatch import fnmatch
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeInt, model_validator

from edgehsi.formats.toml import read_toml
from edgehsi.plugins import InputError, Settings, parse_settings, suggest
from edgehsi_drivers.wavelengths import WavelengthSettings

PROFILE_VERSION = 1
_SHIPPED = Path(__file__).with_name("profiles")


class NodeWrite(Settings):
    """As text: `Name=value`, `Name?=value` where it may be missing, or `Name` for a command."""

    node: str = Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")
    value: Any = None
    optional: bool = False

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        name, equals, value = (part.strip() for part in given.partition("="))
        return {"node": name.removesuffix("?"), "value": value if equals else None, "optional": name.endswith("?")}


def _listed_writes(given: Any) -> Any:
    if isinstance(given, Mapping):
        return [{"node": name, "value": value} for name, value in given.items()]
    return [part for part in given.split(",") if part.strip()] if isinstance(given, str) else given


def _ascending(span: tuple[int, int]) -> tuple[int, int]:
    if span[0] >= span[1]:
        raise ValueError("Expected start:stop with start before stop")
    return span


def _listed_paths(given: Any) -> Any:
    if isinstance(given, str):
        return [part for part in given.split(os.pathsep) if part]
    return [given] if isinstance(given, Path) else given


Writes = Annotated[tuple[NodeWrite, ...], BeforeValidator(_listed_writes)]
Span = Annotated[
    tuple[NonNegativeInt, NonNegativeInt],
    BeforeValidator(lambda given: given.split(":") if isinstance(given, str) else given),
    AfterValidator(_ascending),
]
Paths = Annotated[tuple[Path, ...], BeforeValidator(_listed_paths)]


class FrameSettings(WavelengthSettings):
    """How a frame becomes a line. Wavelengths and crops refer to the frame as it is sent; flips come last."""

    spectral_axis: Literal["rows", "columns"] = "rows"
    crop_bands: Span | None = None
    crop_samples: Span | None = None
    flip_bands: bool = False
    flip_samples: bool = False
    pixel_format: str | None = None
    saturation: float | None = Field(None, gt=0)


class Shutter(Settings):
    close: Writes = Field(min_length=1)
    open: Writes = Field(min_length=1)
    settle_s: float = Field(0.5, ge=0, le=30)


class Profile(FrameSettings):
    format_version: int
    models: tuple[str, ...] = ()
    """Patterns of the model names for which `edgehsi devices` suggests it."""
    nodes: Writes = ()
    unit_nodes: tuple[str, ...] = ()
    """Nodes that differ from unit to unit, which the user must therefore write."""
    final_nodes: Writes = ()
    """Written after the user's."""
    polynomial_of: Literal["band", "sensor_pixel"] = "band"
    shutter: Shutter | None = None


class DiscoverySettings(Settings):
    cti: Paths = ()


class CameraSettings(FrameSettings, DiscoverySettings):
    profile: str | Path = "generic"
    exposure_us: float | None = Field(None, gt=0)
    rate: float | None = Field(None, gt=0)
    trigger: str | None = Field(None, min_length=1)
    nodes: Writes = ()
    buffers: int | None = Field(None, ge=2, le=4096)

    @model_validator(mode="after")
    def _one_pacemaker(self) -> "CameraSettings":
        if self.rate is not None and self.trigger is not None and self.trigger.lower() != "off":
            raise ValueError("Give a rate or a trigger, not both: a triggered camera follows its trigger")
        return self

    def load_profile(self) -> Profile:
        """The profile, with these options laid over it."""
        given = self.model_fields_set & FrameSettings.model_fields.keys()
        if given & WavelengthSettings.model_fields.keys():
            given |= WavelengthSettings.model_fields.keys()
        profile = _read_profile(_profile_path(str(self.profile)))
        return profile.model_copy(update={name: getattr(self, name) for name in given})


def shipped_profiles() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_SHIPPED.glob("*.toml"))}


def profile_for_model(model: str) -> str | None:
    for name, path in shipped_profiles().items():
        if any(fnmatch(model.lower(), pattern.lower()) for pattern in _read_profile(path).models):
            return name
    return None


def _profile_path(name: str) -> Path:
    shipped = shipped_profiles()
    if name.lower() in shipped:
        return shipped[name.lower()]
    if Path(name).is_file():
        return Path(name)
    raise InputError(f"{name}: expected a camera profile's name or file, but found neither. {suggest(name, shipped)}")


def _read_profile(path: Path) -> Profile:
    values = read_toml(path, PROFILE_VERSION, "format_version")
    if (version := values.get("format_version", PROFILE_VERSION)) != PROFILE_VERSION:
        raise InputError(f"{path}: expected format_version {PROFILE_VERSION}, but found {version!r}. Upgrade edgehsi.")
    profile = parse_settings(Profile, values, path)
    if profile.wavelengths is None:
        return profile
    return profile.model_copy(update={"wavelengths": path.parent / profile.wavelengths})
