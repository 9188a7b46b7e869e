"""Dark and white references with the conditions that they were taken under, and the calibration file."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import NoneType

from edgehsi.core.archive import ArchiveFormat, open_archive, pack_archive
from edgehsi.core.arrays import Floats
from edgehsi.core.atomic import atomic_write
from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi.core.resampling import same_bands
from edgehsi.engine.calibration import Calibration

CALIBRATION_FORMAT = ArchiveFormat("calibration", 1, "Copy it again, or take it anew with `edgehsi calibrate`.")

_EXPOSURE_TOLERANCE = 0.01  # relative


@dataclass(frozen=True, eq=False)
class References:
    """A source's dark and white references, with the conditions that they were taken under.

    `dark` and `white` are (bands, samples), in counts, and `saturation` is the count at which the detector clips.
    Whatever is missing or unknown is None.
    """

    bands: Bands
    samples: int
    dark: Floats | None = None
    white: Floats | None = None
    saturation: float | None = None
    exposure_us: float | None = None
    taken_ns: int | None = None
    """When they were taken, in Unix time."""

    def calibration(self) -> Calibration:
        """Return the calibration that these references give. Raises `InputError` if they are unusable.

        It is worked out once, because a swap of model happens beside a running engine.
        """
        return self._calibration

    @cached_property
    def _calibration(self) -> Calibration:
        return Calibration(self.bands, self.samples, self.dark, self.white, self.saturation)

    def check_fits(self, bands: Bands, samples: int, subject: object) -> None:
        """Raise `InputError` unless they were taken with these bands and samples. `subject` starts the message."""
        if samples != self.samples or not same_bands(bands, self.bands):
            raise InputError(
                f"{subject}: taken with {self.samples} samples and {self.bands}, but the source has {samples} samples "
                f"and {bands}. Take it anew with `edgehsi calibrate`."
            )

    def exposure_mismatch(self, exposure_us: float | None) -> str | None:
        """Return a warning if the source's exposure differs from theirs, and None if it agrees or either is unknown."""
        if not self.exposure_us or not exposure_us or abs(exposure_us / self.exposure_us - 1) <= _EXPOSURE_TOLERANCE:
            return None
        return (
            f"The references were taken at an exposure of {self.exposure_us:g} us, but the source is at "
            f"{exposure_us:g} us, so reflectance is off. Take them again, or restore the exposure."
        )

    def save(self, path: Path) -> None:
        """Write a calibration file, atomically. Both the dark and the white must be there."""
        assert self.dark is not None
        assert self.white is not None
        centres = self.bands.wavelengths_nm
        manifest = {
            "wavelengths_nm": None if centres is None else centres.tolist(),
            "saturation": self.saturation,
            "exposure_us": self.exposure_us,
            "taken_ns": self.taken_ns,
        }
        with atomic_write(path) as stream:
            stream.write(pack_archive(CALIBRATION_FORMAT, manifest, {"dark": self.dark, "white": self.white}))


def load_calibration(path: Path) -> References:
    """Read a calibration file that `References.save` wrote. Raises `InputError` if it is damaged."""
    with open_archive(path, CALIBRATION_FORMAT) as archive:
        dark = archive.array("dark")
        white = archive.array("white")
        if dark.ndim != 2 or dark.shape != white.shape or not dark.size:
            raise ValueError(f"its references should both be bands x samples, but are {dark.shape} and {white.shape}")
        return References(
            Bands.of(len(dark), archive.field("wavelengths_nm", list | NoneType)),
            dark.shape[1],
            dark,
            white,
            archive.field("saturation", int | float | NoneType),
            archive.field("exposure_us", int | float | NoneType),
            archive.field("taken_ns", int | NoneType),
        )
