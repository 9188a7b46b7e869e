"""A client of the bus."""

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
from edgehsi.transport.keys import present_keys

_LARGEST_MESSAGE_BYTES = 64 << 20


def result_of(line: Mapping[str, Any]) -> LineResult:
    """The arrays of a `line` message."""
    labels = np.frombuffer(line["labels"], "<u2")
    scores = np.frombuffer(line["scores"], "<f4")
    return LineResult(labels, scores, np.frombuffer(line["flags"], np.uint8))


class Subscriber:
    """Connects whenever the publisher is there, and counts the messages that it missed."""

    def __init__(self, endpoint: str, topics: Sequence[str] = ("",), keys: Path | None = None) -> None:
        self.missed: Counter[str] = Counter()
        self._expected: dict[tuple[str, str], int] = {}
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.SUB)
        self._socket.linger = 0
        self._socket.maxmsgsize = _LARGEST_MESSAGE_BYTES
        self._departures = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        for topic in topics:
            self._socket.subscribe(f"{topic} " if topic else "")
        try:
            if keys:
                present_keys(self._socket, keys)
            self.endpoint = connect(self._socket, endpoint)
        except BaseException:
            self.close()
            raise

    def receive(self, timeout_s: float) -> tuple[str, dict[str, Any]] | None:
        if not self._socket.poll(round(timeout_s * 1000)):
            return None
        head, _, body = self._socket.recv().partition(b" ")
        try:
            topic, fields = head.decode(), msgpack.unpackb(body)
            stream, sequence = (str(fields["run"]), topic), int(fields["seq"])
        except (ValueError, KeyError, TypeError) as error:
            raise EdgehsiError(f"{self.endpoint}: what is published there is not edgehsi's. Check the port.") from error
        if topic == "meta" and fields.get("version") != BUS_VERSION:
            raise EdgehsiError(
                f"{self.endpoint}: its messages are of version {fields.get('version')}. Upgrade edgehsi."
            )
        self.missed[topic] += sequence - self._expected.get(stream, sequence)
        self._expected[stream] = sequence + 1
        return topic, fields

    def publisher_left(self) -> bool:
        """Whether a connection has ended since the last call, and all that came over it has been received."""
        if not self._departures.poll(0) or self._socket.poll(0):
            return False
        self._departures.recv_multipart()
        return True

    def close(self) -> None:
        self._socket.disable_monitor()
        self._context.destroy(linger=0)
