"""The options of a camera's URL, and profiles, which are TOML files of what holds for every unit of a model."""

from collections.abc import Callable, Mapping
from fnmatch import fnmatch
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, InstanceOf, NonNegativeInt, model_validator

from edgehsi.core.arrays import Mask
from edgehsi.core.camera_settings import EarlierSettings
from edgehsi.formats.calibration_pack import is_calibration_pack
from edgehsi.formats.toml import read_toml
from edgehsi.plugins import Bands, InputError, Settings, parse_settings, suggest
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


def _split_at_commas(given: Any) -> Any:
    return given.split(",") if isinstance(given, str) else given


Writes = Annotated[tuple[NodeWrite, ...], BeforeValidator(_listed_writes)]
Span = Annotated[tuple[NonNegativeInt, NonNegativeInt], BeforeValidator(_split_at_colon), AfterValidator(_ascending)]
"""`start:stop`, counted from 0 and without `stop`."""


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
    """Patterns of the model names for which `auto` and `edgehsi devices` choose it."""
    nodes: Writes = ()
    """Written before the user's."""
    unit_nodes: tuple[str, ...] = ()
    """Nodes that differ from unit to unit, which the user must therefore write."""
    final_nodes: Writes = ()
    """Written after the user's."""
    polynomial_of: Literal["band", "sensor_pixel"] = "band"
    """What the variable of `wavelength_polynomial` counts: the frame's bands, or the whole sensor's unbinned pixels."""
    shutter: Shutter | None = None

    def lists_wavelengths_for(self, count: int) -> bool:
        """Tell whether `wavelengths` is a plain list for just so many bands. A calibration pack is for whole frames."""
        if self.wavelengths is None or is_calibration_pack(self.wavelengths):
            return False
        try:
            return self.wavelengths_nm(count) is not None
        except InputError:
            return False


class CameraSettings(FrameSettings):
    """The options of a camera's URL that every transport has."""

    profile: str | Path = "generic"
    """The name of a shipped profile, a file, or `auto` for the shipped one that suits the camera's model."""
    exposure_us: float | None = Field(None, gt=0)
    rate: float | None = Field(None, gt=0)
    """Lines a second. Giving it turns the trigger off."""
    trigger: str | None = Field(None, min_length=1)
    """One of `off`, `Software`, or an input such as `Line1`."""
    nodes: Writes = ()
    buffers: int | None = Field(None, ge=2, le=4096)
    """How many frames can wait to be read. None chooses by the size of a frame."""
    packet_size: int | None = Field(None, ge=220, le=65535)
    """For GigE Vision, in bytes. None finds one that gets through."""
    regions: Annotated[tuple[Span, ...], BeforeValidator(_split_at_commas)] = ()
    """The rows that the camera is to send, if not all."""

    # The runtime adds these two, and no URL can hold them.
    choose_bands: Callable[[Bands], Mask | None] | None = None
    """Given all bands, it returns those that are needed, or None while there is no model."""
    earlier: InstanceOf[EarlierSettings] | None = None

    @model_validator(mode="after")
    def _rate_or_trigger(self) -> "CameraSettings":
        if self.rate is not None and self.trigger is not None and self.trigger.lower() != "off":
            raise ValueError("Give a rate or a trigger, not both: a triggered camera follows its trigger")
        if self.regions and self.choose_bands:
            raise ValueError("Give regions or multi_roi, not both: multi_roi chooses the regions")
        return self

    def writes(self, profile: Profile, *names: str) -> bool:
        """Tell whether the user or the profile writes any of these nodes."""
        return any(write.node in names for write in (*profile.nodes, *self.nodes, *profile.final_nodes))

    def load_profile(self, model: str = "") -> Profile:
        """Read the profile for a camera of this model, with the user's frame settings in place of its own."""
        name = (profile_for_model(model) or "generic") if self.profile == "auto" else str(self.profile)
        given = self.model_fields_set & FrameSettings.model_fields.keys()
        if given & WavelengthSettings.model_fields.keys():
            # Wavelengths in either form replace the profile's, whichever form those have.
            given |= WavelengthSettings.model_fields.keys()
        profile = _read_profile(_profile_path(name))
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
