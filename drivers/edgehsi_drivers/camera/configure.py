"""Setting a camera up from its profile, the user's options, and the settings that it had before."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from edgehsi.core.arrays import Indices
from edgehsi.core.camera_settings import PIXEL_FORMAT
from edgehsi.plugins import InputError
from edgehsi_drivers.camera import link, pacing, regions, restoring
from edgehsi_drivers.camera.layout import FrameLayout, check_calibration_pack, make_layout
from edgehsi_drivers.camera.nodes import Nodes
from edgehsi_drivers.camera.pixels import BY_NAME, FORMATS, PixelFormat
from edgehsi_drivers.camera.settings import CameraSettings, Profile

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Configuration:
    """How a camera has been set up."""

    pixel_format: PixelFormat
    layout: FrameLayout
    count_settings: dict[str, Any]
    """Those on which its references depend."""
    pacing_settings: dict[str, Any]
    rate_hz: float | None
    """The rate that it was told to keep, if any."""


def configure(nodes: Nodes, profile: Profile, settings: CameraSettings) -> Configuration:
    """Write the earlier settings to the camera, and over them the profile and the options.

    Geometry comes first, because it limits exposure and rate. Raises InputError for a setting that cannot be made.
    """
    _require_unit_nodes(nodes, profile, settings)
    earlier = settings.earlier
    found = {} if earlier is None else restoring.read_nodes(nodes, tuple(earlier.values))

    nodes.write("AcquisitionMode", "Continuous", optional=True)
    _clear_leftover_regions(nodes, profile, settings)
    if earlier is not None:
        restoring.restore_count_settings(nodes, earlier)
    layout = _write_nodes(nodes, profile, settings)
    pixel_format = _choose_format(nodes, profile.pixel_format)
    count_settings = restoring.read_count_settings(nodes)  # before regions, which change what the offsets mean

    rows = _wanted_rows(nodes, layout, settings)
    if rows is not None:
        height = len(layout.frame)
        layout = layout.with_regions(regions.set_regions(nodes, rows, height))
        log.info("%s: it sends %d of its %d rows.", nodes.subject, len(layout.frame), height)

    rate_hz = settings.rate
    if rate_hz and settings.choose_bands and rows is None:  # the rate is meant for the regions of a model to come
        rate_hz = _rate_for_whole_frames(nodes, rate_hz, pixel_format.size_bytes(layout.frame.size))
    if rate_hz:
        may_pack = profile.pixel_format is None and not settings.writes(profile, PIXEL_FORMAT)
        pixel_format = _fit_link(nodes, pixel_format, layout.frame.size, rate_hz, may_pack)
        count_settings[PIXEL_FORMAT] = pixel_format.name

    _write_pacing(nodes, profile, settings, rate_hz)
    pacing_settings = restoring.read_steady(nodes, pacing.nodes_in_effect(nodes))
    if earlier is not None:
        restoring.check_restored(nodes.subject, earlier, found, count_settings | pacing_settings)
    return Configuration(pixel_format, layout, count_settings, pacing_settings, rate_hz)


def _require_unit_nodes(nodes: Nodes, profile: Profile, settings: CameraSettings) -> None:
    written = {write.node for write in settings.nodes}
    unset = [name for name in profile.unit_nodes if name not in written]
    if unset:
        example = ",".join(f"{name}=VALUE" for name in unset)
        raise InputError(
            f"{nodes.subject}: the profile {settings.profile} needs this unit's own {' and '.join(unset)}. "
            f"Add nodes={example} from its calibration report."
        )


def _clear_leftover_regions(nodes: Nodes, profile: Profile, settings: CameraSettings) -> None:
    """Turn off regions that an earlier program left on, which even a loss of power does not do.

    They stay if the user's wavelengths are evidently meant for them, or if there are none that could be wrong.
    """
    if not nodes.read(regions.ENABLE) or settings.writes(profile, regions.ENABLE):
        return
    if not (settings.regions or settings.choose_bands):
        if profile.wavelengths is None:
            log.warning(
                "%s: multi-ROI was left on, so it sends only some rows. For all, add nodes=%s=false.",
                nodes.subject,
                regions.ENABLE,
            )
            return
        if profile.lists_wavelengths_for(nodes.require("Height")):
            return
    nodes.write(regions.ENABLE, False)


def _write_nodes(nodes: Nodes, profile: Profile, settings: CameraSettings) -> FrameLayout:
    """Make the writes of the profile and the user, and return the layout of the whole frame that they leave."""
    if profile.spectral_axis == "rows":
        offset = "OffsetY"
        binning = "BinningVertical"
    else:
        offset = "OffsetX"
        binning = "BinningHorizontal"
    nodes.write_all(profile.nodes + settings.nodes)
    first_pixel = (nodes.read(offset) or 0) * (nodes.read(binning) or 1)  # binning may round the offset
    nodes.write_all(profile.final_nodes)
    check_calibration_pack(nodes, profile)
    return make_layout(nodes, profile, first_pixel, nodes.read(binning) or 1)


def _choose_format(nodes: Nodes, wanted: str | None) -> PixelFormat:
    """Set the `wanted` format. Without one, keep the camera's if we can unpack it, or else take the best on offer."""
    if wanted is None:
        present = nodes.require(PIXEL_FORMAT)
        if present not in BY_NAME:
            wanted = next((name for name in BY_NAME if name in nodes.choices(PIXEL_FORMAT)), None)
            if wanted is not None:
                log.info("%s: switching from %s to %s.", nodes.subject, present, wanted)
    if wanted is not None:
        nodes.write(PIXEL_FORMAT, wanted)

    name = nodes.require(PIXEL_FORMAT)
    if name not in BY_NAME:
        raise InputError(
            f"{nodes.subject}: expected a monochrome pixel format, but found {name}. "
            f"Set pixel_format to one of {', '.join(BY_NAME)}."
        )
    return BY_NAME[name]


def _wanted_rows(nodes: Nodes, layout: FrameLayout, settings: CameraSettings) -> Indices | None:
    """Return the ascending rows of the frame that the user or the model asks for, or None for all."""
    if settings.regions:
        is_wanted = np.any([(start <= layout.rows) & (layout.rows < stop) for start, stop in settings.regions], axis=0)
        if not is_wanted.any() or max(stop for _, stop in settings.regions) > len(layout.frame):
            raise InputError(
                f"{nodes.subject}: regions must lie in the {len(layout.frame)} rows of its frame and crop."
            )
    elif settings.choose_bands is None or (is_wanted := settings.choose_bands(layout.bands)) is None:
        return None
    if layout.is_transposed:
        raise InputError(f"{nodes.subject}: regions are rows, but its bands are columns. Leave out multi-ROI.")
    return np.sort(layout.rows[is_wanted])


def _rate_for_whole_frames(nodes: Nodes, rate_hz: float, frame_bytes: int) -> float:
    """Lower a rate to what the camera and its link allow."""
    by_link = (link.link_limit_bytes_per_s(nodes) or np.inf) / frame_bytes
    highest_hz = min(by_link, pacing.highest_rate_hz(nodes) or np.inf)
    if rate_hz <= highest_hz:
        return rate_hz
    log.info("%s: without a model it sends whole frames, and so only %d a second.", nodes.subject, highest_hz)
    return float(int(highest_hz))


def _fit_link(nodes: Nodes, pixel_format: PixelFormat, pixels: int, rate_hz: float, may_pack: bool) -> PixelFormat:
    """Return a format in which the link carries this rate, and set it. Packing keeps every count as it is.

    Raises InputError if there is none, since the camera would run slower than the belt's geometry assumes.
    """
    limit = link.link_limit_bytes_per_s(nodes)
    if limit is None or pixel_format.size_bytes(pixels) * rate_hz <= limit:
        return pixel_format

    offered = nodes.choices(PIXEL_FORMAT)
    alike = [each for each in FORMATS if each.depth_bits == pixel_format.depth_bits and each.name in offered]
    densest = min([pixel_format, *alike], key=lambda each: each.stored_bits)
    highest_hz = limit / densest.size_bytes(pixels)
    if may_pack and rate_hz <= highest_hz:
        log.info(
            "%s: switching from %s to %s, so that its link keeps up.", nodes.subject, pixel_format.name, densest.name
        )
        nodes.write(PIXEL_FORMAT, densest.name)
        return densest
    raise InputError(
        f"{nodes.subject}: {rate_hz:g} lines/s in {pixel_format.name} need "
        f"{link.mbit(pixel_format.size_bytes(pixels) * rate_hz)}, but its link is limited to {link.mbit(limit)}. "
        f"That carries {int(highest_hz)} lines/s in {densest.name}. For more, bin it or use multi-ROI."
    )


def _write_pacing(nodes: Nodes, profile: Profile, settings: CameraSettings, rate_hz: float | None) -> None:
    earlier = settings.earlier
    if earlier is not None and earlier.is_reconnection:
        restoring.restore(nodes, earlier.values, pacing.PACING_NODES)
    exposure_us = None if earlier is None or pacing.writes_exposure(profile, settings) else earlier.exposure_us
    before_us = pacing.read_exposure_us(nodes)
    if exposure_us:  # both before and after the rate, since each limits the other
        pacing.set_exposure(nodes, exposure_us, optional=True)
    pacing.set_pacing(nodes, profile, settings, rate_hz)
    if exposure_us:
        pacing.set_exposure(nodes, exposure_us, optional=True)
        if (now_us := pacing.read_exposure_us(nodes)) != before_us:
            log.info("%s: it is set to the exposure of its calibration, %g us.", nodes.subject, now_us)
