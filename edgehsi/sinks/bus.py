"""The ZeroMQ publisher. docs/bus.md describes the messages."""

import logging
import secrets
from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgpack
import zmq

from edgehsi.core.line import Flag, Gap
from edgehsi.sinks.base import Report, Setup
from edgehsi.sinks.batch import Batch, BatchSink
from edgehsi.transport.endpoints import BUS_VERSION
from edgehsi.transport.listener import Listener

log = logging.getLogger(__name__)

_MAX_QUEUED_MESSAGES = 1000
_SEND_TIMEOUT_MS = 10_000
_LINGER_MS = 1000  # how long closing waits for unsent messages, unless the bus is lossless
_SETTLING_MS = 100
_MAX_SETTLING_ROUNDS = 20
_MAX_SUBSCRIPTION_BYTES = 1024
# pyzmq's enums cost microseconds at each use.
_EVENTS = int(zmq.EVENTS)
_READABLE = int(zmq.POLLIN)


class Bus(BatchSink):
    """The sink that publishes results, gaps and the status. Other sinks publish their topics through it.

    A subscriber that falls behind loses messages and never slows the run, unless `lossless` is set. With `on_demand`,
    lines cost nothing while nobody subscribes, and a new subscriber is noticed by the next status. `keys` is a folder
    of CURVE keys, or None for no encryption.
    """

    ends_last = True

    def __init__(
        self, endpoint: str, lossless: bool = False, on_demand: bool = False, keys: Path | None = None
    ) -> None:
        self.run = secrets.token_hex(8)
        """A random identifier in every message, by which subscribers tell one run from the next."""
        options: dict[int, int | bytes] = {
            zmq.LINGER: 0,
            zmq.SNDHWM: _MAX_QUEUED_MESSAGES,
            zmq.MAXMSGSIZE: _MAX_SUBSCRIPTION_BYTES,
            zmq.SNDTIMEO: _SEND_TIMEOUT_MS,
            zmq.XPUB_VERBOSER: 1,
            zmq.XPUB_NODROP: lossless,
        }
        self._listener = Listener(zmq.XPUB, options, endpoint, keys)  # a PUB socket that also reports subscriptions
        self._socket = self._listener.socket
        self.endpoint = self._listener.endpoint
        self._lossless = lossless
        self._on_demand = on_demand
        self._pack = msgpack.Packer().pack
        self._sent: Counter[str] = Counter()
        self._subscriptions: Counter[bytes] = Counter()
        self._peers: set[object] = set()
        self._meta: dict[str, Any] | None = None
        self._before_line: defaultdict[int, list[bytes]] = defaultdict(list)

    def publish(self, topic: str, fields: Mapping[str, Any], before_line: int | None = None) -> None:
        """Send one message: the topic, a space, and the fields in MessagePack, with `run` and `seq` added.

        `before_line` is the number of a line in the batch that the bus is about to get. The message then goes just
        before that line's, where it would have been without batches.
        """
        message = b"%s %s" % (topic.encode(), self._pack({"run": self.run, "seq": self._sent[topic], **fields}))
        self._sent[topic] += 1
        if before_line is None:
            self._send(message)
        else:
            self._before_line[before_line].append(message)

    def is_wanted(self, topic: str) -> bool:
        """Whether someone has subscribed to this topic by name. A subscription to everything does not count."""
        prefix = topic.encode()
        return prefix in self._subscriptions or prefix + b" " in self._subscriptions

    def has_subscribers(self, count: int, timeout_ms: int) -> bool:
        """Whether `count` subscribers have connected, after waiting at most about `timeout_ms` for another.

        Once they have, it also waits briefly for the rest of their subscriptions.
        """
        if self._socket.poll(timeout_ms):
            self._read_subscriptions(count_peers=True)
        if len(self._peers) < count:
            return False
        for _ in range(_MAX_SETTLING_ROUNDS):  # a subscriber to several topics announces them one by one
            if not self._socket.poll(_SETTLING_MS):
                break
            self._read_subscriptions()
        return True

    def begin(self, setup: Setup) -> None:
        source = setup.source
        model = setup.model
        self._read_subscriptions()
        self._meta = {
            "version": BUS_VERSION,
            "classes": [each.describe() for each in setup.classes],
            "background": [each.label for each in setup.classes if each.is_background],
            "width": source.samples,
            "flags": {str(flag.name).lower(): flag.value for flag in Flag},
            "recipe": model.recipe if model else None,
            "score": model.classifier.score if model else None,
            "source": source.name,
            "simulated": source.simulated,
            "rate_hz": source.rate_hz,
        }
        self.publish("meta", self._meta)

    def labelled_batch(self, batch: Batch) -> None:
        if self._on_demand and not self._subscriptions:
            self._before_line.clear()
            return

        # All are packed before any is sent. Only the first of a quick succession has to wake ZeroMQ's thread, and
        # those of the subscribers, which costs more than classifying a narrow line.
        messages = []
        for sequence, labelled in enumerate(batch.results, self._sent["line"]):
            stamp = labelled.stamp
            result = labelled.result
            if stamp.number in self._before_line:
                messages += self._before_line.pop(stamp.number)
            fields = {
                "run": self.run,
                "seq": sequence,
                "line": stamp.number,
                "t_ns": stamp.t_ns,
                "labels": result.labels.tobytes(),
                "scores": result.scores.tobytes(),
                "flags": result.flags.tobytes(),
            }
            messages.append(b"line " + self._pack(fields))
        self._sent["line"] += len(batch.results)

        self._read_subscriptions()
        for message in messages:
            self._send(message)

    def gap(self, first_line: int, gap: Gap) -> None:
        self.publish("gap", {"line": first_line, "count": gap.count, "cause": str(gap.cause)})

    def idle(self) -> None:
        self._read_subscriptions()

    def status(self, status: Report) -> None:
        self._read_subscriptions()
        self.publish("status", status)

    def end(self, report: Report, keep: bool) -> None:
        self._read_subscriptions()
        self.publish("end", report)
        self._socket.linger = _SEND_TIMEOUT_MS if self._lossless else _LINGER_MS

    def close(self) -> None:
        self._listener.close()

    def _send(self, message: bytes) -> None:
        """A lossless bus waits for a slow subscriber. If that times out, it warns and stops being lossless."""
        try:
            self._socket.send(message)
        except zmq.Again:
            log.warning("A subscriber has read nothing for %d s. It will miss messages.", _SEND_TIMEOUT_MS // 1000)
            self._socket.set(zmq.XPUB_NODROP, 0)
            self._lossless = False
            self._socket.send(message)

    def _read_subscriptions(self, count_peers: bool = False) -> None:
        """Take note of changed subscriptions without waiting, and repeat `meta` if a new one covers it.

        With `count_peers`, also note the connections that they came over, for `has_subscribers`.
        """
        needs_meta = False
        for _ in range(_MAX_QUEUED_MESSAGES):
            if not self._socket.get(_EVENTS) & _READABLE:  # type: ignore[operator]
                break
            frame = self._socket.recv(copy=False)
            # A subscription is the byte 1 and then a topic prefix. Its cancellation starts with 0 instead.
            joined = frame.bytes[:1] == b"\1"
            prefix = frame.bytes[1:]
            self._subscriptions[prefix] += 1 if joined else -1
            if self._subscriptions[prefix] <= 0:
                del self._subscriptions[prefix]
            if joined and b"meta ".startswith(prefix):
                needs_meta = True
            if joined and count_peers:
                self._peers.add(frame.get(zmq.SRCFD))
        if needs_meta and self._meta is not None:
            self.publish("meta", self._meta)
