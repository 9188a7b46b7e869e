"""The listening end of a ZeroMQ connection, as the bus and the control socket both need it."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

import zmq

from edgehsi.transport.endpoints import bind
from edgehsi.transport.keys import require_keys


class Listener:
    """A bound `socket` in a ZeroMQ context of its own. If binding fails, nothing is left open.

    `kind` is the socket type, and `options` are set before binding. With a folder of `keys`, only known clients are
    admitted. The attribute `endpoint` is where it listens, with the port filled in.
    """

    def __init__(self, kind: int, options: Mapping[int, int | bytes], endpoint: str, keys: Path | None) -> None:
        with ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.term)
            self.socket = context.socket(kind)
            stack.callback(self.socket.close)
            for option, value in options.items():
                self.socket.set(option, value)
            if keys:
                stack.callback(require_keys(self.socket, keys))
            self.endpoint = bind(self.socket, endpoint)
            self._resources = stack.pop_all()

    def close(self) -> None:
        """Close the socket and its context. This waits for unsent messages as long as the socket's linger allows."""
        self._resources.close()
