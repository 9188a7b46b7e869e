"""ZeroMQ addresses. A bare port means loopback, and nothing listens more widely unless it is told to."""

import ipaddress
import re
import socket
import sys
from pathlib import Path

import zmq

from edgehsi.core.errors import EdgehsiError, InputError

BUS_VERSION = 1
"""The version of the bus's messages, which `meta` announces and subscribers check."""
Socket = zmq.Socket[bytes]

_MAX_PORT = 65535
# [tcp://][HOST:]PORT, where HOST may be * or an IPv6 address in brackets, and PORT may be *
_TCP = re.compile(r"(?:tcp://)?(?:(?P<host>[\w.*-]+|\[[\da-fA-F:.]+\])?:)?(?P<port>\d{1,5}|\*)", re.ASCII)


def full_endpoint(text: str) -> str:
    """Expand what a user wrote, such as 5555 or HOST:5555, to a ZeroMQ endpoint. Raises InputError if it is none."""
    if text.startswith("ipc://") and len(text) > len("ipc://"):
        return text
    found = _TCP.fullmatch(text)
    if not found or (found["port"] != "*" and int(found["port"]) > _MAX_PORT):
        raise InputError(f"{text!r} is not an endpoint. Write a port, tcp://HOST:PORT or ipc://PATH.")
    host = "127.0.0.1" if found["host"] in (None, "localhost") else found["host"]
    return f"tcp://{host}:{found['port']}"


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach the endpoint. No host name but localhost counts as local."""
    found = _TCP.fullmatch(full_endpoint(endpoint))
    if found is None:  # ipc://
        return True
    try:
        return ipaddress.ip_address(found["host"].strip("[]")).is_loopback
    except ValueError:  # a name, or *
        return False


def loopback_if_wildcard(endpoint: str) -> str:
    """Return where to connect to a listener on this machine: loopback, if it listens on every address."""
    endpoint = re.sub(r"//(\*|0\.0\.0\.0):", "//127.0.0.1:", endpoint)
    return endpoint.replace("//[::]:", "//[::1]:")


def bind(listener: Socket, text: str) -> str:
    """Bind the socket, and return its endpoint with the port filled in, where 0 left that to the system.

    Raises EdgehsiError if the endpoint is in use, and InputError if it cannot be used for another reason.
    """
    endpoint = full_endpoint(text)
    in_use = EdgehsiError(f"{endpoint} is in use. Stop the program that holds it, or choose another.")
    if endpoint.startswith("ipc://") and _is_taken(Path(endpoint.removeprefix("ipc://"))):
        raise in_use
    listener.ipv6 = "[" in endpoint
    try:
        listener.bind(endpoint)
    except zmq.ZMQError as error:
        if error.errno == zmq.EADDRINUSE:
            raise in_use from error
        raise InputError(
            f"{endpoint}: cannot listen there ({error.strerror}). Use an address of this machine."
        ) from error
    return listener.getsockopt_string(zmq.LAST_ENDPOINT)


def connect(client: Socket, text: str) -> str:
    """Start connecting the socket, and return the full endpoint. Raises InputError if that is unusable.

    ZeroMQ connects in the background, so nothing need be listening yet.
    """
    endpoint = full_endpoint(text)
    client.ipv6 = "[" in endpoint
    try:
        client.connect(endpoint)
    except zmq.ZMQError as error:
        raise InputError(f"{endpoint}: cannot connect ({error.strerror}). Name a host and a port.") from error
    return endpoint


def _is_taken(path: Path) -> bool:
    """Whether a live socket or a user's file is at an ipc:// path. ZeroMQ would silently delete either."""
    if sys.platform == "win32" or not path.is_socket():
        return path.exists()
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        return probe.connect_ex(str(path)) == 0
