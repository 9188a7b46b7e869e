"""What `edgehsi doctor --camera` says of a camera's link and settings."""

from collections.abc import Iterator

from edgehsi.plugins import SourceInfo
from edgehsi_drivers.camera import link, pacing
from edgehsi_drivers.camera.nodes import Nodes
from edgehsi_drivers.camera.transport import Bus, Connection

Finding = tuple[str, str, str]
"""A level, which is "ok", "note", "warning" or "problem", then a subject and a text."""

_FULL_LINK_SHARE = 0.9  # above this, the headers of packets and any resends have no room
_JUMBO_FROM_BYTES_PER_S = 50e6
_MIN_QUEUE_S = 0.15
_AUTOMATIC_NODES = ("ExposureAuto", "GainAuto")


def diagnose(
    connection: Connection, nodes: Nodes, info: SourceInfo, frame_bytes: int, buffers: int, counts: dict[str, int]
) -> list[Finding]:
    """List what is known of a camera that has streamed for a while. `counts` are its `CameraHealth.statistics`."""
    bytes_per_s = frame_bytes * (info.rate_hz or 0)
    return [
        *_bandwidth(nodes, frame_bytes, bytes_per_s),
        *_packets(connection, nodes, bytes_per_s, counts),
        *_queue(connection.bus, frame_bytes, buffers, info.rate_hz),
        *_settings(connection, nodes, info, counts),
    ]


def _bandwidth(nodes: Nodes, frame_bytes: int, bytes_per_s: float) -> Iterator[Finding]:
    limit = link.link_limit_bytes_per_s(nodes)
    if limit is None:
        if bytes_per_s:
            yield "note", "link", f"the frames take {link.mbit(bytes_per_s)}. The camera does not state its limit."
        return
    text = f"its {link.mbit(limit)} carry up to {int(limit / frame_bytes):,} of these frames a second"
    if bytes_per_s > _FULL_LINK_SHARE * limit:
        cure = "Lower the rate, use a packed pixel format, or send fewer rows."
        yield "warning", "link", f"{text}, and they take {bytes_per_s / limit:.0%} of that. {cure}"
    else:
        yield "ok", "link", f"{text}."


def _packets(connection: Connection, nodes: Nodes, bytes_per_s: float, counts: dict[str, int]) -> Iterator[Finding]:
    size = counts.get("packet_size")
    if size is None:
        return
    mtu = link.route_mtu(connection, nodes)
    text = f"{size} bytes" + (f", on a network card with an MTU of {mtu}." if mtu else ".")
    if mtu and size > mtu:
        yield "problem", "packet size", f"{text} Leave out packet_size, or raise the MTU."
    elif size <= link.ETHERNET_MTU and bytes_per_s > _JUMBO_FROM_BYTES_PER_S:
        yield "note", "packet size", f"{text} An MTU of 9000 and packets to match would spare the processor."
    else:
        yield "ok", "packet size", text

    if "resend_requests" in counts:
        asked = counts["resend_requests"]
        text = f"{asked:,} packets were asked for again, and {counts.get('resent_packets', 0):,} came."
        if asked:
            yield "warning", "resends", f"{text} Check the cable, and give the camera a network card of its own."
        else:
            yield "ok", "resends", "none was needed."


def _queue(bus: Bus, frame_bytes: int, buffers: int, rate_hz: float | None) -> Iterator[Finding]:
    usb_bytes = link.usb_limit_bytes(bus)
    is_short = bool(rate_hz) and buffers / (rate_hz or 1) < _MIN_QUEUE_S
    text = f"{buffers} frames can wait" + (f", which is {buffers / rate_hz * 1e3:,.0f} ms." if rate_hz else ".")
    if usb_bytes and (is_short or buffers * frame_bytes > usb_bytes):
        cure = f"Linux allows USB {usb_bytes >> 20} MB. As root: echo 1000 > {link.USB_MEMORY}"
        yield "warning", "buffers", f"{text} {cure}"
    elif is_short:
        yield "note", "buffers", f"{text} Give more with buffers=N."
    else:
        yield "ok", "buffers", text


def _settings(connection: Connection, nodes: Nodes, info: SourceInfo, counts: dict[str, int]) -> Iterator[Finding]:
    for name in _AUTOMATIC_NODES:
        if nodes.read(name) not in (None, "Off"):
            yield "problem", name, f"it is on, so no reference will hold. Add nodes={name}=Off."
    if info.rate_hz and info.exposure_us and info.exposure_us * info.rate_hz > 1e6:
        yield "problem", "exposure", f"{info.exposure_us:g} us is longer than a line at {info.rate_hz:g} a second."

    trigger = pacing.read_trigger(nodes)
    if trigger not in (None, "Software") and "missed_triggers" not in counts:
        text = f"on {trigger}. This camera does not count the triggers that it misses, so keep them below its top rate."
        yield "note", "trigger", text
    if "mvgentlproducer" in str(connection).lower() and "matrix" not in connection.vendor.lower():
        yield "warning", "producer", "newer versions of this one spoil the frames of other makers. Use aravis://."
