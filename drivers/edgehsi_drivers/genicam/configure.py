"""Setting a camera up from its profile and the user's options."""

import logging
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.limits import MAX_BANDS, MAX_SAMPLES, check_limit
from edgehsi.plugins import Array, Bands, InputError
from edgehsi_drivers.genicam.nodes import Nodes
from edgehsi_drivers.genicam.pixels import BY_NAME, PixelFormat
from edgehsi_drivers.genicam.settings import CameraSettings, Profile

log = logging.getLogger(__name__)

# The names that vendors give to each feature, in the order in which they are tried.
_EXPOSURE = ("ExposureTime", "ExposureTimeAbs")
_RATE = ("AcquisitionFrameRate", "AcquisitionFrameRateAbs")
_RESULTING_RATE = ("ResultingFrameRate", "ResultingFrameRateAbs", "AcquisitionResultingFrameRate")
_RATE_ENABLE = ("AcquisitionFrameRateEnable", "AcquisitionFrameRateEnabled", "EnAcquisitionFrameRate")
_TRIGGER_MODE = ("TriggerMode", "FrameStart_TriggerMode")
_TRIGGER_SOURCE = ("TriggerSource", "FrameStart_TriggerSource")


@dataclass(frozen=True, eq=False)
class FrameLayout:
    """Where a line lies in a frame."""

    frame: Array
    """Room for a frame, (height, width)."""
    line: Array
    """The view of `frame` that is the line, (bands, samples), after any transposing, cropping and flipping."""
    bands: Bands

    @property
    def is_whole_frame(self) -> bool:
        """Whether the line is the frame just as it comes, so that it can be unpacked straight into a line's buffer."""
        return self.line.shape == self.frame.shape and self.line.strides == self.frame.strides


def configure(nodes: Nodes, profile: Profile, settings: CameraSettings) -> tuple[PixelFormat, FrameLayout]:
    """Write the profile and the options to the camera, and return the format and the layout of its frames.

    Geometry comes first, because it limits exposure and rate. Raises InputError for a setting that cannot be made.
    """
    _require_unit_nodes(nodes, profile, settings)
    if profile.spectral_axis == "rows":
        offset = "OffsetY"
        binning = "BinningVertical"
    else:
        offset = "OffsetX"
        binning = "BinningHorizontal"

    nodes.write("AcquisitionMode", "Continuous", optional=True)
    nodes.write_all(profile.nodes + settings.nodes)
    first_pixel = (nodes.read(offset) or 0) * (nodes.read(binning) or 1)  # binning may round the offset
    nodes.write_all(profile.final_nodes)

    pixel_format = _choose_format(nodes, profile.pixel_format)
    layout = _make_layout(nodes, profile, first_pixel, nodes.read(binning) or 1)
    _set_timing(nodes, settings)
    return pixel_format, layout


def set_exposure(nodes: Nodes, exposure_us: float) -> None:
    """Turn automatic exposure off, and set the exposure. Raises InputError if the camera refuses it."""
    nodes.write("ExposureAuto", "Off", optional=True)
    nodes.write(_node_name(nodes, _EXPOSURE), exposure_us)


def read_exposure_us(nodes: Nodes) -> float | None:
    """Return the camera's exposure, or None if it does not say."""
    exposure_us = nodes.read(*_EXPOSURE)
    return float(exposure_us) if exposure_us else None


def read_rate_hz(nodes: Nodes) -> float | None:
    """Return the camera's frame rate, or None if a trigger sets the pace or it runs free without saying how fast."""
    if read_trigger(nodes) is not None:
        return None
    rate_hz = nodes.read(*_RESULTING_RATE)
    if not rate_hz and nodes.read(*_RATE_ENABLE) is not False:  # None is a camera without such a switch
        rate_hz = nodes.read(*_RATE)
    return float(rate_hz) if rate_hz else None


def read_trigger(nodes: Nodes) -> str | None:
    """Return the source of the trigger, such as "Line1" or "Software", or None if the camera is not triggered."""
    if nodes.read(*_TRIGGER_MODE) != "On":
        return None
    return str(nodes.read(*_TRIGGER_SOURCE))


def _node_name(nodes: Nodes, names: tuple[str, ...]) -> str:
    """Return this camera's name for a feature. If it has none, return the first, for an error to mention."""
    return nodes.find(*names) or names[0]


def _user_writes(settings: CameraSettings, name: str) -> bool:
    return any(write.node == name for write in settings.nodes)


def _require_unit_nodes(nodes: Nodes, profile: Profile, settings: CameraSettings) -> None:
    unset = [name for name in profile.unit_nodes if not _user_writes(settings, name)]
    if unset:
        example = ",".join(f"{name}=VALUE" for name in unset)
        raise InputError(
            f"{nodes.subject}: the profile {settings.profile} needs this unit's own {' and '.join(unset)}. "
            f"Add nodes={example} from its calibration report."
        )


def _set_timing(nodes: Nodes, settings: CameraSettings) -> None:
    """Set the trigger, the rate and the exposure, as far as the user gave them."""
    if settings.trigger:
        _set_trigger(nodes, settings, settings.trigger)
    elif settings.rate:
        _set_trigger(nodes, settings, "off")

    # Rate and exposure limit each other, so whichever must fall has to be written first. The rate is therefore tried
    # before the exposure, and written again after it.
    rate_node = _node_name(nodes, _RATE)
    if settings.rate is not None:
        _enable_rate(nodes, True)
        nodes.write(rate_node, settings.rate, optional=settings.exposure_us is not None)
    if settings.exposure_us is not None:
        set_exposure(nodes, settings.exposure_us)
        if settings.rate is not None:
            nodes.write(rate_node, settings.rate)


def _set_trigger(nodes: Nodes, settings: CameraSettings, trigger: str) -> None:
    if not _user_writes(settings, "TriggerSelector"):
        nodes.write("TriggerSelector", "FrameStart", optional=True)
    if trigger.lower() == "off":
        nodes.write(_node_name(nodes, _TRIGGER_MODE), "Off", optional=True)
    else:
        _enable_rate(nodes, False)
        nodes.write(_node_name(nodes, _TRIGGER_MODE), "On")
        nodes.write(_node_name(nodes, _TRIGGER_SOURCE), trigger)


def _enable_rate(nodes: Nodes, enabled: bool) -> None:
    if name := nodes.find(*_RATE_ENABLE):
        nodes.write(name, enabled, optional=True)


def _choose_format(nodes: Nodes, wanted: str | None) -> PixelFormat:
    """Set the `wanted` format. Without one, keep the camera's if we can unpack it, or else take the best on offer."""
    if wanted is None:
        present = nodes.require("PixelFormat")
        if present not in BY_NAME:
            wanted = next((name for name in BY_NAME if name in nodes.choices("PixelFormat")), None)
            if wanted is not None:
                log.info("%s: switching from %s to %s.", nodes.subject, present, wanted)
    if wanted is not None:
        nodes.write("PixelFormat", wanted)

    name = nodes.require("PixelFormat")
    if name not in BY_NAME:
        raise InputError(
            f"{nodes.subject}: expected a monochrome pixel format, but found {name}. "
            f"Set pixel_format to one of {', '.join(BY_NAME)}."
        )
    return BY_NAME[name]


def _make_layout(nodes: Nodes, profile: Profile, first_pixel: int, binning: int) -> FrameLayout:
    """Allocate a frame of the camera's present size, and find the line and its wavelengths in it."""
    frame = np.empty((nodes.require("Height"), nodes.require("Width")), np.uint16)
    upright = frame if profile.spectral_axis == "rows" else frame.T
    check_limit(nodes.subject, "bands", upright.shape[0], MAX_BANDS)
    check_limit(nodes.subject, "samples", upright.shape[1], MAX_SAMPLES)

    bands = _axis_slice(nodes, "bands", upright.shape[0], profile.crop_bands, profile.flip_bands)
    samples = _axis_slice(nodes, "samples", upright.shape[1], profile.crop_samples, profile.flip_samples)
    line = upright[bands, samples]

    centres = _wavelengths_nm(profile, len(upright), first_pixel, binning)
    if centres is not None:
        centres = centres[bands]
    return FrameLayout(frame, line, Bands.of(len(line), centres))


def _axis_slice(nodes: Nodes, what: str, count: int, crop: tuple[int, int] | None, flip: bool) -> slice:
    """Return the slice that crops and flips one axis of a frame. `what` is "bands" or "samples"."""
    start, stop = crop or (0, count)
    if stop > count:
        raise InputError(f"{nodes.subject}: crop_{what} ends at {stop}, but a frame has {count} {what}. Crop less.")
    if not flip:
        return slice(start, stop)
    before_start = start - 1 if start else None  # -1 would mean the last
    return slice(stop - 1, before_start, -1)


def _wavelengths_nm(profile: Profile, count: int, first_pixel: int, binning: int) -> Floats | None:
    """Return the wavelengths of the `count` bands of an uncropped frame, or None if none are given."""
    if profile.wavelength_polynomial is not None and profile.polynomial_of == "sensor_pixel":
        # A band lies at the middle of the pixels binned into it. Substituting that gives a polynomial in the band.
        pixel_of_band = np.polynomial.Polynomial([first_pixel + (binning - 1) / 2, binning])
        in_bands = np.polynomial.Polynomial(profile.wavelength_polynomial)(pixel_of_band)
        profile = profile.model_copy(update={"wavelength_polynomial": tuple(in_bands.coef)})
    return profile.wavelengths_nm(count)
