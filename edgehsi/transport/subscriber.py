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
from edgehsi.transport.keys import use_client_keys

_MAX_MESSAGE_BYTES = 64 << 20


def result_of(line: Mapping[str, Any]) -> LineResult:
    """Return the arrays of a `line` message, as read-only views of its bytes."""
    labels = np.frombuffer(line["labels"], "<u2")
    scores = np.frombuffer(line["scores"], "<f4")
    return LineResult(labels, scores, np.frombuffer(line["flags"], np.uint8))


class Subscriber:
    """Receives and decodes the bus's messages, and counts those that it missed.

    It connects whenever the publisher is there. The empty topic stands for all topics. `keys` is a folder of CURVE
    keys, for a station that needs them.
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
        try:
            if keys:
                use_client_keys(self._socket, keys)
            self.endpoint = connect(self._socket, endpoint)
        except BaseException:
            self.close()
            raise

    def receive(self, timeout_s: float) -> tuple[str, dict[str, Any]] | None:
        """Return the next message's topic and fields, or None if none comes within `timeout_s`.

        Raises EdgehsiError if the message is not edgehsi's, or announces another version of the bus.
        """
        if not self._socket.poll(round(timeout_s * 1000)):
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
        if not self._disconnections.poll(0) or self._socket.poll(0):
            return False
        self._disconnections.recv_multipart()
        return True

    def close(self) -> None:
        """Disconnect at once, dropping any messages that have not been received."""
        self._socket.disable_monitor()
        self._context.destroy(linger=0)
