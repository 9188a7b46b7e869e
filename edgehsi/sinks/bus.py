"""The ZeroMQ publisher. docs/bus.md describes the messages."""

import logging
import secrets
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgpack
import zmq

from edgehsi.core.line import Flag, Gap, Labelled
from edgehsi.sinks.base import Report, Setup, Sink
from edgehsi.transport.endpoints import BUS_VERSION
from edgehsi.transport.listener import Listener

log = logging.getLogger(__name__)

_QUEUED_MESSAGES = 1000
_PATIENCE_MS = 10_000
_SETTLING_MS = 100
_LARGEST_SUBSCRIPTION_BYTES = 1024
# pyzmq's enums cost microseconds at each use.
_EVENTS = int(zmq.EVENTS)
_READABLE = int(zmq.POLLIN)


class Bus(Sink):
    """A subscriber that falls behind loses messages and never slows the run, unless `lossless` is set.

    With `on_demand`, lines cost nothing while nobody subscribes, and a newcomer is noticed by the next status.
    """

    ends_last = True

    def __init__(
        self, endpoint: str, lossless: bool = False, on_demand: bool = False, keys: Path | None = None
    ) -> None:
        self.run = secrets.token_hex(8)
        options: dict[int, int | bytes] = {
            zmq.LINGER: 0,
            zmq.SNDHWM: _QUEUED_MESSAGES,
            zmq.MAXMSGSIZE: _LARGEST_SUBSCRIPTION_BYTES,
            zmq.SNDTIMEO: _PATIENCE_MS,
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

    def publish(self, topic: str, fields: Mapping[str, Any]) -> None:
        message = b"%s %s" % (topic.encode(), self._pack({"run": self.run, "seq": self._sent[topic], **fields}))
        self._sent[topic] += 1
        try:
            self._socket.send(message)
        except zmq.Again:
            log.warning("A subscriber has read nothing for %d s. It will miss messages.", _PATIENCE_MS // 1000)
            self._socket.set(zmq.XPUB_NODROP, 0)
            self._lossless = False
            self._socket.send(message)

    def is_wanted(self, topic: str) -> bool:
        """Whether someone asked for this topic by name."""
        return bool(self._subscriptions[topic.encode()] or self._subscriptions[f"{topic} ".encode()])

    def has_subscribers(self, count: int, timeout_ms: int) -> bool:
        """Waits for at most about `timeout_ms`."""
        if self._socket.poll(timeout_ms):
            self._greet(count_peers=True)
        if len(self._peers) < count:
            return False
        for _ in range(20):  # a subscriber to several topics announces them one by one
            if not self._socket.poll(_SETTLING_MS):
                break
            self._greet()
        return True

    def begin(self, setup: Setup) -> None:
        source = setup.source
        model = setup.model
        self._greet()
        self._meta = {
            "version": BUS_VERSION,
            "classes": [{"label": each.label, "name": each.name, "colour": each.colour} for each in setup.classes],
            "width": source.samples,
            "flags": {str(flag.name).lower(): flag.value for flag in Flag},
            "recipe": model and model.recipe,
            "score": model and model.classifier.score,
            "source": source.name,
            "simulated": source.simulated,
            "rate_hz": source.rate_hz,
        }
        self.publish("meta", self._meta)

    def labelled(self, labelled: Labelled) -> None:
        if self._on_demand and not self._subscriptions:
            return
        self._greet()
        stamp = labelled.stamp
        result = labelled.result
        self.publish(
            "line",
            {
                "line": stamp.number,
                "t_ns": stamp.t_ns,
                "labels": result.labels.tobytes(),
                "scores": result.scores.tobytes(),
                "flags": result.flags.tobytes(),
            },
        )

    def gap(self, first_line: int, gap: Gap) -> None:
        self.publish("gap", {"line": first_line, "count": gap.count, "cause": str(gap.cause)})

    def idle(self) -> None:
        self._greet()

    def status(self, status: Report) -> None:
        self._greet()
        self.publish("status", status)

    def end(self, report: Report, keep: bool) -> None:
        self._greet()
        self.publish("end", report)
        self._socket.linger = _PATIENCE_MS if self._lossless else 1000

    def close(self) -> None:
        self._listener.close()

    def _greet(self, count_peers: bool = False) -> None:
        """Take note of new subscriptions, and tell their owners the classes."""
        newcomer = False
        for _ in range(_QUEUED_MESSAGES):
            if not self._socket.get(_EVENTS) & _READABLE:  # type: ignore[operator]
                break
            frame = self._socket.recv(copy=False)
            joined = frame.bytes[:1] == b"\1"
            prefix = frame.bytes[1:]
            self._subscriptions[prefix] += 1 if joined else -1
            if self._subscriptions[prefix] <= 0:
                del self._subscriptions[prefix]
            newcomer |= joined and b"meta ".startswith(prefix)
            if joined and count_peers:
                self._peers.add(frame.get(zmq.SRCFD))
        if newcomer and self._meta is not None:
            self.publish("meta", self._meta)
