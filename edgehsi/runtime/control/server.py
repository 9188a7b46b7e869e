"""The control socket: ZeroMQ REQ/REP, one MessagePack map each way. docs/stations.md describes it."""

import logging
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import msgpack
import zmq

from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.transport.endpoints import is_local
from edgehsi.transport.listener import Listener

log = logging.getLogger(__name__)

_MAX_REQUEST_BYTES = 1 << 16
_POLL_MS = 100
_LINGER_MS = 500  # time for the last reply to leave
_CLOSE_TIMEOUT_S = 10

Execute = Callable[[str, Mapping[str, Any]], Mapping[str, Any]]
"""Takes the name and arguments of a command, and returns its reply."""


class ControlServer:
    """Answers commands, one at a time, on a thread of its own.

    The socket is bound at once. `keys` is a folder of CURVE keys, without which only a local endpoint is allowed.
    """

    def __init__(self, endpoint: str, keys: Path | None = None) -> None:
        if not keys and not is_local(endpoint):
            raise InputError(f"{endpoint}: other hosts could change this station there. Give --keys, or use 127.0.0.1.")
        options: dict[int, int | bytes] = {
            zmq.LINGER: _LINGER_MS,
            zmq.MAXMSGSIZE: _MAX_REQUEST_BYTES,
            # With a domain, ZeroMQ refuses its oldest framing, which a web page could imitate with an HTTP request.
            zmq.ZAP_DOMAIN: b"edgehsi",
        }
        self._listener = Listener(zmq.REP, options, endpoint, keys)
        self._socket = self._listener.socket
        self.endpoint = self._listener.endpoint
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None

    def serve(self, execute: Execute) -> None:
        """Start the thread that answers requests with `execute`, and return at once."""
        self._thread = threading.Thread(target=self._serve, args=(execute,), name="control", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Stop answering and close the socket. It is left open if the thread is stuck in a command."""
        self._closing.set()
        if self._thread:
            self._thread.join(timeout=_CLOSE_TIMEOUT_S)
        if not self._thread or not self._thread.is_alive():
            self._listener.close()

    def _serve(self, execute: Execute) -> None:
        while not self._closing.is_set():
            if self._socket.poll(_POLL_MS):
                request = self._socket.recv_multipart()[0]
                reply = _answer(request, execute)
                self._socket.send(msgpack.packb(reply))


def _answer(message: bytes, execute: Execute) -> dict[str, Any]:
    """Carry out one request, and return the reply. Any failure becomes a reply whose `ok` is false."""
    try:
        try:
            request = msgpack.unpackb(message)
            name = request.pop("command")
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError("Expected a MessagePack map with the key 'command'.") from error
        return {"ok": True, **execute(str(name), request)}
    except Exception as error:  # a failed command must not take the control socket down with it
        if not isinstance(error, EdgehsiError):
            log.warning("A command failed: %r", error)
        return {"ok": False, "error": str(error), "bad_input": isinstance(error, InputError)}
