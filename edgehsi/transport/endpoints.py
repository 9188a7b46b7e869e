"""ZeroMQ addresses. A bare port means loopback, and nothing listens more widely unless it is told to."""

import ipaddress
import re
import socket
from pathlib import Path

import zmq

from edgehsi.core.errors import EdgehsiError, InputError

BUS_VERSION = 1
Socket = zmq.Socket[bytes]

_TCP = re.compile(r"(?:tcp://)?(?:(?P<host>[\w.*-]+|\[[\da-fA-F:.]+\])?:)?(?P<port>\d{1,5}|\*)", re.ASCII)


def full_endpoint(text: str) -> str:
    if text.startswith("ipc://") and len(text) > len("ipc://"):
        return text
    found = _TCP.fullmatch(text)
    if not found or (found["port"] != "*" and int(found["port"]) > 65535):
        raise InputError(f"{text!r} is not an endpoint. Write a port, tcp://HOST:PORT or ipc://PATH.")
    host = "127.0.0.1" if found["host"] in (None, "localhost") else found["host"]
    return f"tcp://{host}:{found['port']}"


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach it."""
    found = _TCP.fullmatch(full_endpoint(endpoint))
    try:
        return found is None or ipaddress.ip_address(found["host"].strip("[]")).is_loopback
    except ValueError:
        return False


def from_this_machine(endpoint: str) -> str:
    """Where to connect to something that listens on every address."""
    return re.sub(r"//(\*|0\.0\.0\.0):", "//127.0.0.1:", endpoint).replace("//[::]:", "//[::1]:")


def bind(listener: Socket, text: str) -> str:
    """Returns the endpoint with the port filled in, where 0 left it to the system."""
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
    endpoint = full_endpoint(text)
    client.ipv6 = "[" in endpoint
    try:
        client.connect(endpoint)
    except zmq.ZMQError as error:
        raise InputError(f"{endpoint}: cannot connect ({error.strerror}). Name a host and a port.") from error
    return endpoint


def _is_taken(path: Path) -> bool:
    """ZeroMQ would silently delete whatever is there, be it a live socket or a user's file."""
    if not path.is_socket():
        return path.exists()
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        return probe.connect_ex(str(path)) == 0
