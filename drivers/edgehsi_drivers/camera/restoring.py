"""Reading the settings that matter, and giving them back to a camera that has lost them.

A camera forgets its settings when its power goes, and any other program may change them.
"""

import logging
from typing import Any

from edgehsi.core.camera_settings import (
    PIXEL_FORMAT,
    CameraValues,
    EarlierSettings,
    describe_changes,
    is_same_value,
)
from edgehsi.plugins import InputError
from edgehsi_drivers.camera.nodes import Nodes

log = logging.getLogger(__name__)

# What changes the counts of a pixel, or which pixel it is, under the names that vendors use.
_COUNT_NODES = (
    *("BinningVertical", "BinningHorizontal", "BinningVerticalMode", "BinningHorizontalMode", "BinningBitshift"),
    *("DecimationVertical", "DecimationHorizontal", "ReverseX", "ReverseY", PIXEL_FORMAT),
    *("GainAuto", "Gain", "GainRaw", "DigitalGain", "FineGain", "DigitalShift"),
    *("BlackLevel", "BlackLevelRaw", "BlackLevelOffset", "DigitalOffset"),
    *("GammaEnable", "Gamma", "LUTEnable", "AberCorrection_Enable", "TestPattern"),
)
# These are compared but never written. Specim's window holds its factory calibration.
_FIXED_NODES = ("DeviceSerialNumber", "OffsetX", "OffsetY")


def read_count_settings(nodes: Nodes) -> dict[str, Any]:
    """Return the settings on which references depend, but for the exposure."""
    return read_steady(nodes, _COUNT_NODES) | read_nodes(nodes, _FIXED_NODES)


def read_steady(nodes: Nodes, names: tuple[str, ...]) -> dict[str, Any]:
    """Return the values of these nodes, but for those that the camera varies by itself at present."""
    varied = tuple(stem for stem in ("Gain", "Exposure") if nodes.read(f"{stem}Auto") not in (None, "Off"))
    steady = tuple(name for name in names if name.endswith("Auto") or not name.startswith(varied))
    return read_nodes(nodes, steady)


def read_nodes(nodes: Nodes, names: tuple[str, ...]) -> dict[str, Any]:
    """Return the values of those of these nodes that the camera has."""
    return {name: value for name in names if (value := nodes.read(name)) is not None}


def restore_count_settings(nodes: Nodes, earlier: EarlierSettings) -> None:
    """Write those of the earlier settings that `read_count_settings` gives, as far as the camera takes them."""
    restore(nodes, earlier.values, _COUNT_NODES)


def restore(nodes: Nodes, values: CameraValues, names: tuple[str, ...]) -> None:
    """Write those of the named nodes that differ from `values`. Nodes limit each other, so each gets a second try."""
    for name in names * 2:
        if name in values and not is_same_value(nodes.read(name), values[name]):
            nodes.write(name, values[name], optional=True)


def check_restored(subject: str, earlier: EarlierSettings, found: CameraValues, now: CameraValues) -> None:
    """Say what was restored of the settings that were `found` in the camera.

    Raises InputError if it came back from an absence, and is not as it was. A calibration has a judge of its own.
    """
    if earlier.is_reconnection and (changes := describe_changes(earlier.values, now)):
        raise InputError(f"{subject}: it came back with other settings, which could not be restored: {changes}.")
    restored = {name: value for name, value in earlier.values.items() if is_same_value(now.get(name), value)}
    lost = [f"{name}={value}" for name, value in restored.items() if not is_same_value(found.get(name, value), value)]
    if lost:
        when = "before it went away" if earlier.is_reconnection else "for its calibration"
        log.info("%s: it is set as it was %s: %s.", subject, when, ", ".join(lost))
