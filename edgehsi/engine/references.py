"""Dark and white references with the conditions that they were taken under, and the calibration file."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from types import NoneType

import numpy as np

from edgehsi.core.archive import ArchiveFormat, open_archive, pack_archive
from edgehsi.core.arrays import Floats, Mask
from edgehsi.core.atomic import atomic_write
from edgehsi.core.bands import Bands
from edgehsi.core.camera_settings import PIXEL_FORMAT, CameraValues, describe_changes
from edgehsi.core.capture import FULL_SCALES
from edgehsi.core.errors import InputError
from edgehsi.core.resampling import places_among, same_bands
from edgehsi.core.source import SourceInfo
from edgehsi.engine.calibration import Calibration
from edgehsi.formats.envi.camera_entries import WHITE_SCALE_KEY
from edgehsi.formats.envi.header import Field
from edgehsi.formats.envi.writer import CubeWriter
from edgehsi.formats.recording import reference_path

CALIBRATION_FORMAT = ArchiveFormat("calibration", 2, "Copy it again, or take it anew with `edgehsi calibrate`.")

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
    """When the white was taken, in Unix time."""
    white_scale: Floats | None = None
    """The factor for each band by which the white's response has been multiplied, for a grey panel or another exposure.

    `white` is then what a perfect panel would give at the source's settings. That may lie above `saturation`, so its
    clipped elements are infinite. None if the white is as it was measured.
    """
    good_bands: Mask | None = None
    """False for the bands that the source marks as bad."""
    dark_taken_ns: int | None = None
    """When the dark was taken. A calibration file gives it the time of the white."""
    before_following: "References | None" = None
    """If they have been scaled to follow the lamp: those from which they were made."""
    camera_settings: CameraValues = field(default_factory=dict)
    """The `SourceInfo.camera_settings` with which they were taken."""

    @property
    def as_taken(self) -> "References":
        """The references without any correction for the lamp's present light. It is these that are saved."""
        return self.before_following or self

    def following(self, light: Floats) -> "References":
        """Return them for a lamp that gives `light` times as much in each band as when the white was taken."""
        taken = self.as_taken
        scale = light if taken.white_scale is None else light * taken.white_scale
        return replace(taken.with_white_scale(scale), before_following=taken)

    @property
    def followed_light(self) -> Floats | None:
        """The argument of the `following` that made them, if any did."""
        if self.before_following is None or self.white_scale is None:
            return None
        earlier = self.before_following.white_scale
        return self.white_scale if earlier is None else self.white_scale / earlier

    def with_dark(self, dark: Floats) -> "References":
        """Return them with a later dark. The white moves with it, since its response above its own dark still holds."""
        assert self.white is not None
        is_clipped = self.clipped_white()
        moved = self.white + dark - (0 if self.dark is None else self.dark)
        references = replace(self, dark=dark, white=np.where(is_clipped, self.white, moved))
        if (references.clipped_white() & ~is_clipped).any():  # it has moved past the saturation, but was measured
            return replace(references, white=np.where(is_clipped, np.inf, moved), white_scale=np.ones(len(dark)))
        return references

    @property
    def measured_white(self) -> Floats | None:
        """The white without its `white_scale`."""
        if self.white is None or self.white_scale is None:
            return self.white
        dark = 0 if self.dark is None else self.dark
        return dark + (self.white - dark) / self.white_scale[:, None]

    def clipped_white(self) -> Mask:
        """Mark the elements in which the white, which must be there, reached the saturation."""
        assert self.white is not None
        limit = self.saturation if self.saturation and self.white_scale is None else np.inf
        return self.white >= limit

    def with_white_scale(self, scale: Floats) -> "References":
        """Return them with the measured white's response multiplied by `scale`, which replaces any earlier one."""
        white = self.measured_white
        assert white is not None
        dark = 0 if self.dark is None else self.dark
        scaled = np.where(self.clipped_white(), np.inf, dark + (white - dark) * scale[:, None])
        return replace(self, white=scaled, white_scale=scale)

    def calibration(self) -> Calibration:
        """Return the calibration that these references give. Raises `InputError` if they are unusable.

        It is worked out once, because a swap of model happens beside a running engine.
        """
        return self._calibration

    @cached_property
    def _calibration(self) -> Calibration:
        return Calibration(
            self.bands, self.samples, self.dark, self.white, self.saturation, self.white_scale, self.good_bands
        )

    def fitted_to(self, source: SourceInfo, subject: object) -> "References":
        """Return those of a calibration file for a source, which may send only some of their bands.

        Raises `InputError` unless they were taken with its bands, samples and settings. `subject` starts the message.
        """
        self._check_camera_settings(source, subject)
        if source.samples == self.samples:
            if same_bands(source.bands, self.bands):
                return self
            if (rows := places_among(source.bands, self.bands)) is not None:
                dark, white, scale = (
                    None if each is None else each[rows] for each in (self.dark, self.white, self.white_scale)
                )
                return replace(self, bands=source.bands, dark=dark, white=white, white_scale=scale)
        raise InputError(
            f"{subject}: taken with {self.samples} samples and {self.bands}, but the source has {source.samples} "
            f"samples and {source.bands}. Take it anew with `edgehsi calibrate`."
        )

    def _check_camera_settings(self, source: SourceInfo, subject: object) -> None:
        settings = dict(self.camera_settings)
        # Packing changes no count, and references are rescaled between depths that leave no doubt about their bits.
        ceilings = {self.saturation, source.saturation}
        if len(ceilings) == 1 or ceilings <= set(FULL_SCALES[:-1]):
            settings.pop(PIXEL_FORMAT, None)
        if changes := describe_changes(settings, source.camera_settings):
            raise InputError(
                f"{subject}: it was taken with other settings than {source.name} has, so reflectance would be off: "
                f"{changes}. Set the camera as it was, or take it anew with `edgehsi calibrate`."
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
        manifest: dict[str, object] = {
            "wavelengths_nm": None if centres is None else centres.tolist(),
            "saturation": self.saturation,
            "exposure_us": self.exposure_us,
            "taken_ns": self.taken_ns,
        }
        if self.camera_settings:
            manifest["camera_settings"] = dict(self.camera_settings)
        arrays = {"dark": self.dark, "white": self.white}
        kind = replace(CALIBRATION_FORMAT, version=1)  # so that older releases read all that they can read rightly
        if self.white_scale is not None:
            arrays["white_scale"] = self.white_scale
            kind = CALIBRATION_FORMAT
        with atomic_write(path) as stream:
            stream.write(pack_archive(kind, manifest, arrays))

    def save_beside(self, scan: Path) -> None:
        """Write them as ENVI files beside the header `scan`, where whoever opens that finds them."""
        for kind, values in (("dark", self.dark), ("white", self.white)):
            if values is None:
                continue
            extra: dict[str, Field] = {}
            if kind == "white" and self.white_scale is not None:
                extra[WHITE_SCALE_KEY] = self.white_scale.tolist()
            with CubeWriter(reference_path(scan, kind), self.samples, self.bands, np.float64, extra=extra) as writer:
                writer.write(values)


def load_calibration(path: Path) -> References:
    """Read a calibration file that `References.save` wrote. Raises `InputError` if it is damaged."""
    with open_archive(path, CALIBRATION_FORMAT) as archive:
        dark = archive.array("dark")
        white = archive.array("white")
        if dark.ndim != 2 or dark.shape != white.shape or not dark.size:
            raise ValueError(f"its references should both be bands x samples, but are {dark.shape} and {white.shape}")
        white_scale = archive.array("white_scale") if archive.field("format_version", int) > 1 else None
        if white_scale is not None and (white_scale.shape != dark.shape[:1] or not (white_scale > 0).all()):
            raise ValueError("its white_scale should hold a number above zero for each band")
        settings = archive.field("camera_settings", dict) if "camera_settings" in archive.manifest else {}
        if not all(isinstance(value, int | float | str) for value in settings.values()):
            raise ValueError("its camera_settings should be numbers, switches and texts")
        return References(
            Bands.of(len(dark), archive.field("wavelengths_nm", list | NoneType)),
            dark.shape[1],
            dark,
            white,
            archive.field("saturation", int | float | NoneType),
            archive.field("exposure_us", int | float | NoneType),
            archive.field("taken_ns", int | NoneType),
            white_scale,
            dark_taken_ns=archive.field("taken_ns", int | NoneType),
            camera_settings=settings,
        )
