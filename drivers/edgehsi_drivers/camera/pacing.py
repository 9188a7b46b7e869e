"""A camera's exposure, frame rate and trigger, under the names that vendors give them."""

from edgehsi_drivers.camera.nodes import Nodes
from edgehsi_drivers.camera.settings import CameraSettings, Profile

# Each is in the order in which the names are tried.
_EXPOSURE = ("ExposureTime", "ExposureTimeAbs")
_RATE = ("AcquisitionFrameRate", "AcquisitionFrameRateAbs")
_RESULTING_RATE = ("ResultingFrameRate", "ResultingFrameRateAbs", "AcquisitionResultingFrameRate")
_RATE_ENABLE = ("AcquisitionFrameRateEnable", "AcquisitionFrameRateEnabled", "EnAcquisitionFrameRate")
_RATE_AUTO = "AcquisitionFrameRateAuto"  # older Point Grey cameras ignore the rate while it is on
_SELECTOR = "TriggerSelector"
_TRIGGER_MODE = ("TriggerMode", "FrameStart_TriggerMode")
_TRIGGER_SOURCE = ("TriggerSource", "FrameStart_TriggerSource")

PACING_NODES = (
    *("ExposureAuto", "ExposureMode", *_EXPOSURE, _RATE_AUTO, *_RATE_ENABLE, *_RATE),
    *(_SELECTOR, *_TRIGGER_SOURCE, "TriggerActivation", "TriggerDivider", *_TRIGGER_MODE),
)
"""The nodes that decide when frames are taken, in an order in which they can be written."""

# Allied Vision counts these among its sources, though the camera sets the pace itself.
_FREE_RUNNING = "Freerun"
_OWN_PACE = (_FREE_RUNNING, "FixedRate")


def set_exposure(nodes: Nodes, exposure_us: float, optional: bool = False) -> None:
    """Turn automatic exposure off, and set the exposure. Unless `optional`, raises InputError if it is refused."""
    nodes.write("ExposureAuto", "Off", optional=True)
    nodes.write(_node_name(nodes, _EXPOSURE), exposure_us, optional=optional)


def read_exposure_us(nodes: Nodes) -> float | None:
    """Return the camera's exposure, or None if it does not say."""
    exposure_us = nodes.read(*_EXPOSURE)
    return float(exposure_us) if exposure_us else None


def read_rate_hz(nodes: Nodes) -> float | None:
    """Return the camera's frame rate, or None if a trigger sets the pace or it runs free without saying how fast."""
    source = _active_source(nodes)
    if source not in (None, *_OWN_PACE):
        return None
    rate_hz = nodes.read(*_RESULTING_RATE)
    if not rate_hz and source != _FREE_RUNNING and nodes.read(*_RATE_ENABLE) is not False:  # None is no such switch
        rate_hz = nodes.read(*_RATE)
    return float(rate_hz) if rate_hz else None


def highest_rate_hz(nodes: Nodes) -> float | None:
    """Return the highest frame rate that the camera accepts at present, if it says."""
    limits = nodes.limits(_node_name(nodes, _RATE))
    return limits[1] if limits else None


def read_trigger(nodes: Nodes) -> str | None:
    """Return the source of the trigger, such as "Line1" or "Software", or None if the camera is not triggered."""
    source = _active_source(nodes)
    return None if source in _OWN_PACE else source


def nodes_in_effect(nodes: Nodes) -> tuple[str, ...]:
    """Return those of `PACING_NODES` that have a say at present. A rate that is not in force may read as anything."""
    keeps_rate = _active_source(nodes) in (None, "FixedRate") and nodes.read(*_RATE_ENABLE) is not False
    return PACING_NODES if keeps_rate else tuple(name for name in PACING_NODES if name not in _RATE)


def asks_for_trigger(profile: Profile, settings: CameraSettings) -> bool:
    """Tell whether the trigger is the user's doing, and not something that another program left behind."""
    return bool(settings.trigger) or settings.writes(profile, *_TRIGGER_MODE, *_TRIGGER_SOURCE, "UserSetLoad")


def writes_exposure(profile: Profile, settings: CameraSettings) -> bool:
    """Tell whether the user or the profile has said what the exposure is to be."""
    return settings.exposure_us is not None or settings.writes(profile, *_EXPOSURE, "ExposureAuto")


def set_pacing(nodes: Nodes, profile: Profile, settings: CameraSettings, rate_hz: float | None) -> None:
    """Set the trigger, the rate and the exposure, as far as the user gave them."""
    chooses_selector = settings.writes(profile, _SELECTOR)
    trigger = settings.trigger or ("off" if rate_hz else None)
    if trigger and not chooses_selector:
        for selector in nodes.choices(_SELECTOR):  # any of them that is left on would hold the frames back
            nodes.write(_SELECTOR, selector, optional=True)
            _turn_trigger_off(nodes)
    if not chooses_selector:
        nodes.write(_SELECTOR, "FrameStart", optional=True)

    if trigger and trigger.lower() == "off":
        _turn_trigger_off(nodes)
    elif trigger:
        _enable_rate(nodes, trigger.lower() == "fixedrate")
        nodes.write(_node_name(nodes, _TRIGGER_MODE), "On")
        nodes.write(_node_name(nodes, _TRIGGER_SOURCE), trigger)

    # Rate and exposure limit each other, so whichever must fall has to be written first. The rate is therefore tried
    # before the exposure, and written again after it.
    rate_node = _node_name(nodes, _RATE)
    if rate_hz is not None:
        _enable_rate(nodes, True)
        nodes.write(rate_node, rate_hz, optional=settings.exposure_us is not None)
    if settings.exposure_us is not None:
        set_exposure(nodes, settings.exposure_us)
        if rate_hz is not None:
            nodes.write(rate_node, rate_hz)


def _active_source(nodes: Nodes) -> str | None:
    return str(nodes.read(*_TRIGGER_SOURCE)) if nodes.read(*_TRIGGER_MODE) == "On" else None


def _node_name(nodes: Nodes, names: tuple[str, ...]) -> str:
    """Return this camera's name for a feature. If it has none, return the first, for an error to mention."""
    return nodes.find(*names) or names[0]


def _turn_trigger_off(nodes: Nodes) -> None:
    nodes.write(_node_name(nodes, _TRIGGER_MODE), "Off", optional=True)


def _enable_rate(nodes: Nodes, enabled: bool) -> None:
    if name := nodes.find(*_RATE_ENABLE):
        nodes.write(name, enabled, optional=True)
    if enabled:
        nodes.write(_RATE_AUTO, "Off", optional=True)
