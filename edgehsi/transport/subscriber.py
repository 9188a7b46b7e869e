"""A client of the bus."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
import zmq

from edgehsi.core.errors import EdgehsiError
from edgehsi.core.line import LineResult
from edgehsi.transport.endpoints import BUS_VERSION, connect
from edgehsi.transport.keys import use_client_keys

_MAX_MESSAGE_BYTES = 64 << 20
_HEARTBEAT_MS = 1000
_HEARTBEAT_TIMEOUT_MS = 3000
_POLL_S = 0.25
_QUIET_S = 1  # in which the connection of the messages would have noticed an orderly end by itself


def result_of(line: Mapping[str, Any]) -> LineResult:
    """Return the arrays of a `line` message, as read-only views of its bytes."""
    labels = np.frombuffer(line["labels"], "<u2")
    scores = np.frombuffer(line["scores"], "<f4")
    return LineResult(labels, scores, np.frombuffer(line["flags"], np.uint8))


class Subscriber:
    """Receives and decodes the bus's messages, and counts those that it missed.

    It connects whenever the publisher is there. The empty topic stands for all topics. `keys` is a folder of CURVE
    keys, for a station that needs them.

    A station that loses power closes no connection. ZeroMQ's heartbeat finds that out, but would also cut off a slow
    reader whose queue is full. So it runs on a second connection, the *probe*, which subscribes to nothing.
    """

    def __init__(self, endpoint: str, topics: Sequence[str] = ("",), keys: Path | None = None) -> None:
        self.missed: Counter[str] = Counter()
        """How many messages of each topic were skipped, judging by their sequence numbers."""
        self._next_sequence: dict[tuple[str, str], int] = {}  # by run and topic
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.SUB)
        self._socket.linger = 0
        self._socket.maxmsgsize = _MAX_MESSAGE_BYTES
        self._disconnections = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        for topic in topics:
            self._socket.subscribe(f"{topic} " if topic else "")

        self._probe = self._context.socket(zmq.SUB)
        self._probe.heartbeat_ivl = _HEARTBEAT_MS
        self._probe.heartbeat_timeout = _HEARTBEAT_TIMEOUT_MS
        self._probe_disconnections = self._probe.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self._unmatched = 0
        """How many more times the probe has been disconnected than the connection of the messages."""
        self._suspected_s = 0.0
        self._has_left = False
        try:
            for each in (self._socket, self._probe):
                if keys:
                    use_client_keys(each, keys)
                self.endpoint = connect(each, endpoint)
        except BaseException:
            self.close()
            raise

    def receive(self, timeout_s: float) -> tuple[str, dict[str, Any]] | None:
        """Return the next message's topic and fields, or None if none comes within `timeout_s`.

        Raises EdgehsiError if the message is not edgehsi's, or announces another version of the bus.
        """
        deadline_s = time.monotonic() + timeout_s
        while not self._socket.poll(round(1000 * min(max(deadline_s - time.monotonic(), 0), _POLL_S))):
            self._follow_connections()
            if time.monotonic() >= deadline_s:
                return None
        head, _, body = self._socket.recv().partition(b" ")
        try:
            topic = head.decode()
            fields = msgpack.unpackb(body)
            stream = (str(fields["run"]), topic)
            sequence = int(fields["seq"])
        except (ValueError, KeyError, TypeError) as error:
            raise EdgehsiError(f"{self.endpoint}: what is published there is not edgehsi's. Check the port.") from error
        if topic == "meta" and fields.get("version") != BUS_VERSION:
            raise EdgehsiError(
                f"{self.endpoint}: its messages are of version {fields.get('version')}. Upgrade edgehsi."
            )

        self.missed[topic] += sequence - self._next_sequence.get(stream, sequence)
        self._next_sequence[stream] = sequence + 1
        return topic, fields

    def publisher_left(self) -> bool:
        """Whether a connection has ended since the last call, and all that came over it has been received."""
        if self._socket.poll(0):
            return False
        self._follow_connections()
        has_left = self._has_left
        self._has_left = False
        return has_left

    def close(self) -> None:
        """Disconnect at once, dropping any messages that have not been received."""
        self._socket.disable_monitor()
        self._probe.disable_monitor()
        self._context.destroy(linger=0)

    def _follow_connections(self) -> None:
        """Note the connections that have ended, and connect anew if only the probe's has. No message may be waiting."""
        while self._probe_disconnections.poll(0):
            self._probe_disconnections.recv_multipart()
            self._unmatched += 1
            self._suspected_s = time.monotonic()
        while self._disconnections.poll(0):
            self._disconnections.recv_multipart()
            self._unmatched -= 1
            self._suspected_s = time.monotonic()
            self._has_left = True

        if self._unmatched and time.monotonic() - self._suspected_s > _QUIET_S:
            if self._unmatched > 0 and not self._socket.poll(0):
                self._socket.disconnect(self.endpoint)
                self._socket.connect(self.endpoint)
            self._unmatched = 0
