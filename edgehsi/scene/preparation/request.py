"""What a user can ask of `edgehsi prepare`. The command line imports this as it starts, so it must not import NumPy."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path


class ReflectanceMethod(StrEnum):
    """The ways of turning a scene into reflectance without a white reference."""

    FLAT_FIELD = "flat-field"
    INTERNAL_AVERAGE = "internal-average"
    DARK_OBJECT = "dark-object"
    EMPIRICAL_LINE = "empirical-line"


@dataclass(frozen=True)
class PreparationRequest:
    """The corrections to make to a scene, and the inputs of the reflectance method."""

    repair: bool
    destripe: bool
    desmile: bool
    reflectance: ReflectanceMethod | None
    """None leaves the values in their units."""
    targets: Path | None
    """A label map of the flat field, or of the targets of an empirical line."""
    spectra: Path | None
    """The targets' reflectance for an empirical line, or the sun's irradiance for dark-object subtraction."""
    sun_elevation_deg: float | None
    """For dark-object subtraction. None takes it from the scene's header."""
