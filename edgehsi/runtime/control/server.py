"""The control socket: one MessagePack map each way, for ZeroMQ REQ clients. docs/stations.md describes it.

One thread owns the socket. It hands each request to one of three *lanes*, which are queues with a thread each, so that
a slow command holds up neither a `status` nor a `pause`. Within a lane, commands keep their order.
"""

import logging
import queue
import socket
import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import msgpack
import zmq
from zmq.utils.monitor import recv_monitor_message

from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.transport.endpoints import is_local
from edgehsi.transport.listener import Listener

log = logging.getLogger(__name__)

_MAX_REQUEST_BYTES = 1 << 16
_MAX_WAITING = 64  # in each lane
_LINGER_MS = 500  # time for the last reply to leave
_CLOSE_TIMEOUT_S = 10

_AIR_LANE = "air"
_QUERY_LANE = "queries"
_SLOW_LANE = "changes"
_LANE_OF = {
    **dict.fromkeys(("pause", "resume", "speed", "stop"), _AIR_LANE),
    "status": _QUERY_LANE,
}


class Station(Protocol):
    """What the server needs of `Commands`."""

    def stop_air_for(self, name: str, arguments: Mapping[str, Any]) -> bool:
        """If this command calls for it, stop the jets without waiting. Return whether it did."""

    def execute(self, name: str, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
        """Carry out a command, and return its reply."""


@dataclass(eq=False)
class _Request:
    """A command on its way through a lane."""

    envelope: list[bytes]
    """The frames that lead its reply back to the client."""
    connection: int
    name: str = ""
    arguments: Any = None
    refusal: str | None = None
    """Why it is not to be carried out after all."""


class ControlServer:
    """Answers commands on threads of its own.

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
        self._listener = Listener(zmq.ROUTER, options, endpoint, keys)
        self._socket = self._listener.socket
        self.endpoint = self._listener.endpoint
        self._events = self._socket.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._gone: set[int] = set()
        """The connections, by their file descriptors, whose clients have left."""

        self._lanes: dict[str, queue.SimpleQueue[_Request | None]] = {
            lane: queue.SimpleQueue() for lane in (_AIR_LANE, _QUERY_LANE, _SLOW_LANE)
        }
        self._unanswered: set[_Request] = set()
        self._replies: queue.SimpleQueue[tuple[_Request, Mapping[str, Any]]] = queue.SimpleQueue()
        self._bell, self._bell_push = socket.socketpair()  # wakes the socket's thread for a reply
        self._is_closing = False
        self._workers: list[threading.Thread] = []
        self._thread: threading.Thread | None = None

    def serve(self, station: Station) -> None:
        """Start the threads that answer requests, and return at once."""
        for name, lane in self._lanes.items():
            worker = threading.Thread(target=self._work, args=(lane, station), name=f"control {name}", daemon=True)
            worker.start()
            self._workers.append(worker)
        self._thread = threading.Thread(target=self._serve, args=(station,), name="control", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Let the commands under way reply, for a limited time, and close the socket."""
        for lane in self._lanes.values():
            lane.put(None)
        for worker in self._workers:
            worker.join(timeout=_CLOSE_TIMEOUT_S)
        self._is_closing = True
        self._ring()
        if self._thread:
            self._thread.join(timeout=_CLOSE_TIMEOUT_S)
        if not self._thread or not self._thread.is_alive():
            self._socket.disable_monitor()
            self._events.close(linger=0)
            self._listener.close()
            self._bell.close()
            self._bell_push.close()

    def _serve(self, station: Station) -> None:
        poller = zmq.Poller()
        for each in (self._socket, self._events, self._bell.fileno()):
            poller.register(each, zmq.POLLIN)
        while not self._is_closing:
            ready = dict(poller.poll())
            self._note_clients()
            if self._socket in ready:
                self._take_request(station)
            if self._bell.fileno() in ready:
                self._bell.recv(4096)
            self._send_replies()
        self._send_replies()

    def _note_clients(self) -> None:
        """Call off the waiting commands of the clients that have left. Nobody expects them to happen any more."""
        while self._events.poll(0):
            event = recv_monitor_message(self._events)
            connection = int(event["value"])
            if event["event"] == zmq.EVENT_ACCEPTED:  # descriptors are used again
                self._gone.discard(connection)
                continue
            self._gone.add(connection)
            for request in self._unanswered:
                if request.connection == connection:
                    _drop_unless_safe(request)

    def _take_request(self, station: Station) -> None:
        frames = self._socket.recv_multipart(copy=False)
        parts = [frame.bytes for frame in frames]
        if b"" not in parts[:-1]:  # not the framing of a request
            return
        body = parts.index(b"") + 1
        request = _Request(parts[:body], _connection_of(frames[body]))
        try:
            request.name, request.arguments = _decode(parts[body])
            if request.connection in self._gone:
                _drop_unless_safe(request)
            if not request.refusal and station.stop_air_for(request.name, request.arguments):
                for earlier in self._unanswered:
                    if earlier.name == "resume":
                        earlier.refusal = "A later command has stopped ejection again."
            lane = self._lanes[_LANE_OF.get(request.name, _SLOW_LANE)]
            if lane.qsize() >= _MAX_WAITING:
                raise EdgehsiError("Too many commands are waiting. Try again later.")
        except Exception as error:
            self._replies.put((request, _failure(error)))
            return
        self._unanswered.add(request)
        lane.put(request)

    def _send_replies(self) -> None:
        while not self._replies.empty():
            request, reply = self._replies.get()
            self._unanswered.discard(request)
            self._socket.send_multipart([*request.envelope, msgpack.packb(reply)])

    def _work(self, lane: "queue.SimpleQueue[_Request | None]", station: Station) -> None:
        """Carry out a lane's commands until None comes. Any failure becomes a reply whose `ok` is false."""
        while request := lane.get():
            try:
                if request.refusal:
                    log.info("The command %r was dropped. %s", request.name[:40], request.refusal)
                    raise EdgehsiError(request.refusal)
                reply = {"ok": True, **station.execute(request.name, request.arguments)}
            except Exception as error:  # a failed command must not take the control socket down with it
                reply = _failure(error)
            self._replies.put((request, reply))
            self._ring()

    def _ring(self) -> None:
        with suppress(OSError):  # the server has closed under a command that was stuck
            self._bell_push.send(b"\0")


def _connection_of(frame: zmq.Frame) -> int:
    """Return the file descriptor that a frame came over, or -1 if ZeroMQ does not tell."""
    try:
        return int(frame.get(zmq.SRCFD))
    except zmq.ZMQError:
        return -1


def _drop_unless_safe(request: _Request) -> None:
    """Call off the command of a client that has left, unless it makes the station safer."""
    if request.name not in ("pause", "stop"):
        request.refusal = "Its client has gone."


def _decode(message: bytes) -> tuple[str, Mapping[str, Any]]:
    try:
        request = msgpack.unpackb(message)
        return str(request.pop("command")), request
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError("Expected a MessagePack map with the key 'command'.") from error


def _failure(error: Exception) -> dict[str, Any]:
    if not isinstance(error, EdgehsiError):
        log.warning("A command failed: %r", error)
    return {"ok": False, "error": str(error), "bad_input": isinstance(error, InputError)}
