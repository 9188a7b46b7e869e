"""A client of the control socket. docs/stations.md describes the commands."""

from pathlib import Path
from typing import Any

import msgpack
import zmq

from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.transport.endpoints import connect
from edgehsi.transport.keys import use_client_keys

_CONNECT_TIMEOUT_MS = 3000


def send_command(
    endpoint: str, command: str, timeout_s: float = 120, keys: Path | None = None, **arguments: Any
) -> dict[str, Any]:
    """Send one command to a running station, and return its reply.

    `keys` is a folder of CURVE keys, for a station that needs them. A refusal is raised as InputError if the command
    was at fault, and otherwise as EdgehsiError, as is a station that is absent or does not reply within `timeout_s`.
    """
    with zmq.Context() as context, context.socket(zmq.REQ) as client:
        client.linger = 0
        client.immediate = True  # writable only once connected, so that the poll below finds an absent station
        if keys:
            use_client_keys(client, keys)
        endpoint = connect(client, endpoint)
        if not client.poll(_CONNECT_TIMEOUT_MS, zmq.POLLOUT):
            raise EdgehsiError(
                f"{endpoint}: no station answers there. Check its --control port, and --keys on both sides."
            )

        client.send(msgpack.packb({"command": command, **arguments}))
        if not client.poll(round(timeout_s * 1000)):
            raise EdgehsiError(f"{endpoint}: no reply to {command!r} came within {timeout_s:g} s.")
        reply: dict[str, Any] = msgpack.unpackb(client.recv())

    if not reply.pop("ok"):
        error_type = InputError if reply["bad_input"] else EdgehsiError
        raise error_type(reply["error"])
    return reply
