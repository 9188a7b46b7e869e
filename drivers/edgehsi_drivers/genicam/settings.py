"""The options of a camera's URL, and profiles, which are TOML files of what holds for every unit of a model."""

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
_PROFILE_FOLDER = Path(__file__).with_name("profiles")


class NodeWrite(Settings):
    """One write to a camera's node.

    As text it is `Name=value`, `Name?=value` where the camera may lack or refuse it, or `Name` for a command.
    """

    node: str = Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")
    value: Any = None
    optional: bool = False

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        name, equals, value = given.partition("=")
        name = name.strip()
        return {
            "node": name.removesuffix("?"),
            "value": value.strip() if equals else None,
            "optional": name.endswith("?"),
        }


def _listed_writes(given: Any) -> Any:
    """Make a list of writes from a table of values by node, or from text with commas."""
    if isinstance(given, Mapping):
        return [{"node": name, "value": value} for name, value in given.items()]
    if isinstance(given, str):
        return [part for part in given.split(",") if part.strip()]
    return given


def _split_at_colon(given: Any) -> Any:
    return given.split(":") if isinstance(given, str) else given


def _ascending(span: tuple[int, int]) -> tuple[int, int]:
    if span[0] >= span[1]:
        raise ValueError("Expected start:stop with start before stop")
    return span


def _listed_paths(given: Any) -> Any:
    """Make a list of paths from a single one, or from text in the form of PATH."""
    if isinstance(given, str):
        return [part for part in given.split(os.pathsep) if part]
    return [given] if isinstance(given, Path) else given


Writes = Annotated[tuple[NodeWrite, ...], BeforeValidator(_listed_writes)]
Span = Annotated[tuple[NonNegativeInt, NonNegativeInt], BeforeValidator(_split_at_colon), AfterValidator(_ascending)]
"""`start:stop`, counted from 0 and without `stop`."""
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
    """The writes that move a camera's shutter, and how long it takes to come to rest."""

    close: Writes = Field(min_length=1)
    open: Writes = Field(min_length=1)
    settle_s: float = Field(0.5, ge=0, le=30)


class Profile(FrameSettings):
    """The contents of a profile: how to set up and read one model of camera."""

    format_version: int
    models: tuple[str, ...] = ()
    """Patterns of the model names for which `edgehsi devices` suggests it."""
    nodes: Writes = ()
    """Written before the user's."""
    unit_nodes: tuple[str, ...] = ()
    """Nodes that differ from unit to unit, which the user must therefore write."""
    final_nodes: Writes = ()
    """Written after the user's."""
    polynomial_of: Literal["band", "sensor_pixel"] = "band"
    """What the variable of `wavelength_polynomial` counts: the frame's bands, or the whole sensor's unbinned pixels."""
    shutter: Shutter | None = None


class DiscoverySettings(Settings):
    """The options that say where to look for cameras."""

    cti: Paths = ()
    """Producers, or folders of them. If there are none, the search path is used."""


class CameraSettings(FrameSettings, DiscoverySettings):
    """The options of a `genicam://` URL."""

    profile: str | Path = "generic"
    """The name of a shipped profile, or a file."""
    exposure_us: float | None = Field(None, gt=0)
    rate: float | None = Field(None, gt=0)
    """Lines a second. Giving it turns the trigger off."""
    trigger: str | None = Field(None, min_length=1)
    """One of `off`, `Software`, or an input such as `Line1`."""
    nodes: Writes = ()
    buffers: int | None = Field(None, ge=2, le=4096)
    """How many frames the producer can hold. None chooses by the size of a frame."""

    @model_validator(mode="after")
    def _rate_or_trigger(self) -> "CameraSettings":
        if self.rate is not None and self.trigger is not None and self.trigger.lower() != "off":
            raise ValueError("Give a rate or a trigger, not both: a triggered camera follows its trigger")
        return self

    def load_profile(self) -> Profile:
        """Read the profile, and return it with the frame settings that the user gave in place of its own."""
        given = self.model_fields_set & FrameSettings.model_fields.keys()
        if given & WavelengthSettings.model_fields.keys():
            # Wavelengths in either form replace the profile's, whichever form those have.
            given |= WavelengthSettings.model_fields.keys()
        profile = _read_profile(_profile_path(str(self.profile)))
        return profile.model_copy(update={name: getattr(self, name) for name in given})


def shipped_profiles() -> dict[str, Path]:
    """Return the files of the profiles that come with edgehsi, by name."""
    return {path.stem: path for path in sorted(_PROFILE_FOLDER.glob("*.toml"))}


def profile_for_model(model: str) -> str | None:
    """Return the name of the first shipped profile that matches a camera's model name, or None."""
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
    """Read and check a profile. A relative path to its wavelengths counts from the profile's own folder."""
    values = read_toml(path, PROFILE_VERSION, "format_version")
    version = values.get("format_version", PROFILE_VERSION)
    if version != PROFILE_VERSION:
        raise InputError(f"{path}: expected format_version {PROFILE_VERSION}, but found {version!r}. Upgrade edgehsi.")
    profile = parse_settings(Profile, values, path)
    if profile.wavelengths is None:
        return profile
    return profile.model_copy(update={"wavelengths": path.parent / profile.wavelengths})
