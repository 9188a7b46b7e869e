"""One TCP connection to a sender of lines, made in either direction."""

import ipaddress
import logging
import re
import socket
from contextlib import suppress

from edgehsi.plugins import Address, DeviceError, InputError, clock_ns

log = logging.getLogger(__name__)

_TARGET = re.compile(r"(?:(?:\[(?P<ipv6>[\da-fA-F:.]+)\]|(?P<host>[\w.-]*)):)?(?P<port>\d{1,5})/?", re.ASCII)
# Without these, a sender whose cable is pulled looks for hours like one that has nothing to say.
_KEEPALIVE = {"TCP_KEEPIDLE": 2, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 3}
_MAX_WAIT_S = 0.25  # on Windows, Ctrl-C is seen only between waits


def connect(address: Address, timeout_s: float) -> socket.socket:
    """Connect to a sender that is listening. Raises DeviceError if it cannot be reached in time."""
    try:
        return _with_keepalive(socket.create_connection(_endpoint(address), timeout_s))
    except (OSError, UnicodeError) as error:
        raise DeviceError(
            f"{address}: cannot connect ({error}). Start the sender first, or add listen=true if it connects to us."
        ) from error


def accept(address: Address, peer: str | None, timeout_s: float) -> socket.socket:
    """Listen until one sender connects. Nobody else can connect afterwards.

    `peer` is the one IP address that is let in. None lets in any, and is allowed only on loopback. Raises DeviceError
    if the port cannot be listened on, or no sender comes in time.
    """
    host, port = _endpoint(address)
    if peer is None and not _is_loopback(host):
        raise InputError(
            f"{address}: listening here would let any computer feed lines to this run. "
            "Add peer=ADDRESS, with the IP address of the sender."
        )
    if peer is not None and _is_loopback(host) and not _is_loopback(peer):
        raise InputError(
            f"{address}: only this computer can reach {host}, so the peer {peer} could never connect. "
            f"Name this computer's address on the sender's network, as in tcp://HOST:{port}."
        )

    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    deadline_ns = clock_ns() + round(timeout_s * 1e9)
    try:
        with socket.create_server((host, port), family=family) as server:
            log.info("Waiting for a sender on %s:%d.", host, port)
            while (left_ns := deadline_ns - clock_ns()) > 0:
                server.settimeout(min(left_ns / 1e9, _MAX_WAIT_S))
                with suppress(TimeoutError):
                    connection, (caller, *_) = server.accept()
                    if peer in (None, caller):
                        return _with_keepalive(connection)
                    connection.close()
                    log.warning("%s: turned away %s, which is not the peer %s.", address, caller, peer)
    except (OSError, TypeError) as error:  # a host name that cannot be encoded is a TypeError
        raise DeviceError(f"{address}: cannot listen there ({error}). Choose another port or address.") from error
    raise DeviceError(f"{address}: no sender connected within {timeout_s:g} s. Start it, or raise timeout_s.")


def _endpoint(address: Address) -> tuple[str, int]:
    """Return the host and the port of an address. The host is loopback unless one is named."""
    parts = _TARGET.fullmatch(address.target)
    if not parts or not 0 < int(parts["port"]) < 65536:
        raise InputError(f"{address}: expected tcp://PORT or tcp://HOST:PORT, with a port from 1 to 65535.")
    host = parts["ipv6"] or parts["host"] or "127.0.0.1"
    return host, int(parts["port"])


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _with_keepalive(connection: socket.socket) -> socket.socket:
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEPALIVE.items():
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return connection
