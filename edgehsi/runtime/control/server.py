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

_LARGEST_REQUEST_BYTES = 1 << 16
_POLL_MS = 100

Execute = Callable[[str, Mapping[str, Any]], Mapping[str, Any]]


class ControlServer:
    def __init__(self, endpoint: str, keys: Path | None = None) -> None:
        if not keys and not is_local(endpoint):
            raise InputError(f"{endpoint}: other hosts could change this station there. Give --keys, or use 127.0.0.1.")
        options: dict[int, int | bytes] = {
            zmq.LINGER: 500,
            zmq.MAXMSGSIZE: _LARGEST_REQUEST_BYTES,
            # With a domain, ZeroMQ refuses its oldest framing, which a web page could imitate with an HTTP request.
            zmq.ZAP_DOMAIN: b"edgehsi",
        }
        self._listener = Listener(zmq.REP, options, endpoint, keys)
        self._socket = self._listener.socket
        self.endpoint = self._listener.endpoint
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None

    def serve(self, execute: Execute) -> None:
        self._thread = threading.Thread(target=self._serve, args=(execute,), name="control", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread:
            self._thread.join(timeout=10)
        if not self._thread or not self._thread.is_alive():
            self._listener.close()

    def _serve(self, execute: Execute) -> None:
        while not self._closing.is_set():
            if self._socket.poll(_POLL_MS):
                self._socket.send(msgpack.packb(_answer(self._socket.recv_multipart()[0], execute)))


def _answer(message: bytes, execute: Execute) -> dict[str, Any]:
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
