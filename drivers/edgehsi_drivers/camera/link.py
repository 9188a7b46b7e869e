"""What the link between a camera and this machine can carry: packets, bits a second, and buffers."""

import ipaddress
import socket
import sys
from contextlib import suppress
from pathlib import Path

from edgehsi_drivers.camera.nodes import Nodes
from edgehsi_drivers.camera.transport import Bus, Connection

PACKET_SIZE = "GevSCPSPacketSize"
ETHERNET_MTU = 1500
"""Packets of up to so many bytes get through any network card and switch."""

USB_MEMORY = Path("/sys/module/usbcore/parameters/usbfs_memory_mb")
SOCKET_BUFFER_LIMIT = Path("/proc/sys/net/core/rmem_max")
ADVISED_SOCKET_BYTES = 32 << 20

_GVCP_PORT = 3956
_IP_MTU = {"linux": 14, "win32": 73}  # a socket option that Python has no name for

# Unless the user says otherwise, there is a usual pool of buffers, or more if a backlog of this long needs it.
_BACKLOG_S = 0.2
_MIN_BUFFERS = 8
_USUAL_BUFFERS = 256
_USUAL_POOL_BYTES = 48 << 20
_MAX_BUFFERS = 4096
_MAX_POOL_BYTES = 128 << 20
_ASSUMED_TRIGGER_RATE_HZ = 2500
_USB_POOL_SHARE = 0.8  # of the system's limit, which all USB devices share


def fit_packet_size(connection: Connection, nodes: Nodes) -> None:
    """Set a packet size that gets through, as far as test packets and this machine's MTU can tell."""
    if nodes.find(PACKET_SIZE) is None:
        return
    with nodes.lock, suppress(*connection.errors):  # the size that it leaves is checked anyway
        connection.negotiate_packet_size()
    shrink_packets(nodes, route_mtu(connection, nodes) or ETHERNET_MTU)


def shrink_packets(nodes: Nodes, most_bytes: int) -> None:
    """Lower the packet size to `most_bytes`, or to the next below it that the camera has."""
    limits = nodes.limits(PACKET_SIZE)
    if limits and (nodes.read(PACKET_SIZE) or 0) > most_bytes:
        least, _, step = limits
        nodes.write(PACKET_SIZE, int(least + (most_bytes - least) // step * step), optional=True)


def route_mtu(connection: Connection, nodes: Nodes) -> int | None:
    """Return the largest packet of the network card that leads to the camera, or None if that cannot be told."""
    number = nodes.read("GevCurrentIPAddress")
    address = connection.ip_address or (number and str(ipaddress.IPv4Address(number & 0xFFFF_FFFF)))
    if not address or sys.platform not in _IP_MTU:
        return None
    try:
        with route_to(address) as route:
            return route.getsockopt(socket.IPPROTO_IP, _IP_MTU[sys.platform])
    except OSError:
        return None


def route_to(address: str) -> socket.socket:
    """Return a socket that tells of the route to a GigE camera. Nothing is sent. Raises OSError if there is none."""
    route = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        route.connect((address, _GVCP_PORT))
    except OSError:
        route.close()
        raise
    return route


def link_limit_bytes_per_s(nodes: Nodes) -> float | None:
    """Return the most that the camera will send, if it says."""
    limits = [(nodes.read("GevLinkSpeed") or 0) * 1e6 / 8]
    if nodes.read("DeviceLinkThroughputLimitMode") != "Off":
        limits.append(nodes.read("DeviceLinkThroughputLimit") or 0)
    return min((float(limit) for limit in limits if limit > 0), default=None)


def usb_limit_bytes(bus: Bus) -> int | None:
    """Return how much Linux lets a USB camera queue, or None if there is no such limit."""
    return (system_number(USB_MEMORY) or 0) << 20 or None if bus is Bus.USB else None


def system_number(path: Path) -> int | None:
    """Read a setting of Linux, or return None where there is none."""
    try:
        return int(path.read_text())
    except (OSError, ValueError):
        return None


def default_buffer_count(bus: Bus, frame_bytes: int, rate_hz: float | None) -> int:
    """Return how many frames should be able to wait."""
    usual = min(_USUAL_BUFFERS, _USUAL_POOL_BYTES // frame_bytes)
    for_backlog = round(_BACKLOG_S * (rate_hz or _ASSUMED_TRIGGER_RATE_HZ))
    count = max(_MIN_BUFFERS, usual, min(for_backlog, _MAX_BUFFERS, _MAX_POOL_BYTES // frame_bytes))
    if usb_bytes := usb_limit_bytes(bus):
        return max(min(count, int(_USB_POOL_SHARE * usb_bytes / frame_bytes)), 2)
    return count


def mbit(bytes_per_s: float) -> str:
    """Write a data rate for a message."""
    return f"{bytes_per_s * 8 / 1e6:,.0f} Mbit/s"
