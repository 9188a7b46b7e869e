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
    """The view of `frame` that is the line."""
    bands: Bands

    @property
    def is_whole_frame(self) -> bool:
        return self.line.shape == self.frame.shape and self.line.strides == self.frame.strides


def configure(nodes: Nodes, profile: Profile, settings: CameraSettings) -> tuple[PixelFormat, FrameLayout]:
    """Geometry comes first, because it limits exposure and rate."""
    if unset := [name for name in profile.unit_nodes if all(each.node != name for each in settings.nodes)]:
        raise InputError(
            f"{nodes.subject}: the profile {settings.profile} needs this unit's own {' and '.join(unset)}. "
            f"Add nodes={','.join(f'{name}=VALUE' for name in unset)} from its calibration report."
        )
    offset = "OffsetY"
    binning = "BinningVertical"
    if profile.spectral_axis == "columns":
        offset = "OffsetX"
        binning = "BinningHorizontal"

    nodes.write("AcquisitionMode", "Continuous", optional=True)
    nodes.write_all(profile.nodes + settings.nodes)
    first_pixel = (nodes.read(offset) or 0) * (nodes.read(binning) or 1)  # binning may round the offset
    nodes.write_all(profile.final_nodes)
    pixel_format = _choose_format(nodes, profile.pixel_format)
    layout = _layout(nodes, profile, first_pixel, nodes.read(binning) or 1)
    _set_timing(nodes, settings)
    return pixel_format, layout


def set_exposure(nodes: Nodes, exposure_us: float) -> None:
    nodes.write("ExposureAuto", "Off", optional=True)
    nodes.write(nodes.find(*_EXPOSURE) or _EXPOSURE[0], exposure_us)


def read_exposure_us(nodes: Nodes) -> float | None:
    exposure_us = nodes.read(*_EXPOSURE)
    return float(exposure_us) if exposure_us else None


def read_rate_hz(nodes: Nodes) -> float | None:
    """None where a trigger sets the pace, or the camera runs as fast as it can without saying how fast."""
    if read_trigger(nodes) is not None:
        return None
    rate_hz = nodes.read(*_RESULTING_RATE) or (nodes.read(*_RATE_ENABLE) is not False and nodes.read(*_RATE))
    return float(rate_hz) if rate_hz else None


def read_trigger(nodes: Nodes) -> str | None:
    return str(nodes.read(*_TRIGGER_SOURCE)) if nodes.read(*_TRIGGER_MODE) == "On" else None


def _set_timing(nodes: Nodes, settings: CameraSettings) -> None:
    trigger = settings.trigger or ("off" if settings.rate else None)
    if trigger is not None:
        free = trigger.lower() == "off"
        if all(each.node != "TriggerSelector" for each in settings.nodes):
            nodes.write("TriggerSelector", "FrameStart", optional=True)
        if not free:
            _enable_rate(nodes, False)
        nodes.write(nodes.find(*_TRIGGER_MODE) or _TRIGGER_MODE[0], "Off" if free else "On", optional=free)
        if not free:
            nodes.write(nodes.find(*_TRIGGER_SOURCE) or _TRIGGER_SOURCE[0], trigger)
    rate_node = nodes.find(*_RATE) or _RATE[0]
    if settings.rate is not None:
        # Each limits the other, so whichever must fall is written first.
        _enable_rate(nodes, True)
        nodes.write(rate_node, settings.rate, optional=settings.exposure_us is not None)
    if settings.exposure_us is not None:
        set_exposure(nodes, settings.exposure_us)
        if settings.rate is not None:
            nodes.write(rate_node, settings.rate)


def _enable_rate(nodes: Nodes, enabled: bool) -> None:
    if name := nodes.find(*_RATE_ENABLE):
        nodes.write(name, enabled, optional=True)


def _choose_format(nodes: Nodes, wanted: str | None) -> PixelFormat:
    if wanted is None and (present := nodes.require("PixelFormat")) not in BY_NAME:
        wanted = next((name for name in BY_NAME if name in nodes.choices("PixelFormat")), None)
        if wanted is not None:
            log.info("%s: switching from %s to %s.", nodes.subject, present, wanted)
    if wanted is not None:
        nodes.write("PixelFormat", wanted)
    if (name := nodes.require("PixelFormat")) not in BY_NAME:
        raise InputError(
            f"{nodes.subject}: expected a monochrome pixel format, but found {name}. "
            f"Set pixel_format to one of {', '.join(BY_NAME)}."
        )
    return BY_NAME[name]


def _layout(nodes: Nodes, profile: Profile, first_pixel: int, binning: int) -> FrameLayout:
    frame = np.empty((nodes.require("Height"), nodes.require("Width")), np.uint16)
    upright = frame if profile.spectral_axis == "rows" else frame.T
    check_limit(nodes.subject, "bands", upright.shape[0], MAX_BANDS)
    check_limit(nodes.subject, "samples", upright.shape[1], MAX_SAMPLES)
    bands = _kept(nodes, "bands", upright.shape[0], profile.crop_bands, profile.flip_bands)
    samples = _kept(nodes, "samples", upright.shape[1], profile.crop_samples, profile.flip_samples)
    line = upright[bands, samples]
    centres = _wavelengths_nm(profile, len(upright), first_pixel, binning)
    return FrameLayout(frame, line, Bands.of(len(line), None if centres is None else centres[bands]))


def _kept(nodes: Nodes, what: str, count: int, crop: tuple[int, int] | None, flip: bool) -> slice:
    start, stop = crop or (0, count)
    if stop > count:
        raise InputError(f"{nodes.subject}: crop_{what} ends at {stop}, but a frame has {count} {what}. Crop less.")
    return slice(stop - 1, start - 1 if start else None, -1) if flip else slice(start, stop)


def _wavelengths_nm(profile: Profile, count: int, first_pixel: int, binning: int) -> Floats | None:
    if profile.wavelength_polynomial is not None and profile.polynomial_of == "sensor_pixel":
        pixel_of_band = np.polynomial.Polynomial([first_pixel + (binning - 1) / 2, binning])
        in_bands = np.polynomial.Polynomial(profile.wavelength_polynomial)(pixel_of_band)
        profile = profile.model_copy(update={"wavelength_polynomial": tuple(in_bands.coef)})
    return profile.wavelengths_nm(count)
