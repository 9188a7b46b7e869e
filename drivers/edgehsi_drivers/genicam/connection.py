"""A camera that harvesters has opened, and its nodes."""

import re
from typing import Any

from edgehsi_drivers.camera.transport import Bus, Kind
from edgehsi_drivers.genicam.buffers import GentlBuffers
from edgehsi_drivers.genicam.library import library_errors, load, reason

_BUSES = {"GEV": Bus.GIGE, "U3V": Bus.USB}
_LINK_FAULT = re.compile(r"ID: -10(10|11|22)\b")  # GenTL's codes for an error of input or output, a timeout, and busy


class GenapiNodeMap:
    """The `NodeMap` of GenICam's reference implementation."""

    def __init__(self, node_map: Any) -> None:
        self._map = node_map
        genapi = load("genicam.genapi")
        self._genapi = genapi
        self._kinds = {
            genapi.IInteger: Kind.INTEGER,
            genapi.IFloat: Kind.FLOAT,
            genapi.IBoolean: Kind.BOOLEAN,
            genapi.IEnumeration: Kind.ENUMERATION,
            genapi.IString: Kind.STRING,
            genapi.ICommand: Kind.COMMAND,
        }

    def names(self) -> list[str]:
        nodes = [each.node for each in self._map.nodes if hasattr(each, "node")]
        return [node.name for node in nodes if node.visibility != self._genapi.EVisibility.Invisible]

    def kind(self, name: str) -> Kind | None:
        node = self._map.get_node(name) if self._map.has_node(name) else None
        if node is None or not self._genapi.is_implemented(node):
            return None
        return self._kinds.get(type(node), Kind.OTHER)

    def is_readable(self, name: str) -> bool:
        return bool(self._genapi.is_readable(self._map.get_node(name)))

    def is_writable(self, name: str) -> bool:
        return bool(self._genapi.is_writable(self._map.get_node(name)))

    def get(self, name: str) -> Any:
        node = self._map.get_node(name)
        if isinstance(node, self._genapi.IInteger | self._genapi.IFloat):
            return node.get_value(False, True)  # without verifying the value, and past the cache
        return node.value

    def set(self, name: str, value: Any) -> None:
        node = self._map.get_node(name)
        if value is None:
            node.execute()
        else:
            node.value = value

    def choices(self, name: str) -> tuple[str, ...]:
        return tuple(self._map.get_node(name).symbolics)

    def limits(self, name: str) -> tuple[float, float, int]:
        node = self._map.get_node(name)
        return node.min, node.max, node.inc if isinstance(node, self._genapi.IInteger) else 1

    def ping(self) -> None:
        if self._map.has_node("Width"):
            self.get("Width")


class GentlConnection:
    """The `Connection` to a camera through a producer. `details` are what the producer lists of the camera."""

    ip_address = None  # the camera's own nodes tell it

    def __init__(self, acquirer: Any, name: str, subject: str, details: dict[str, str]) -> None:
        self.name = name
        self.vendor = details["vendor"]
        self.model = details["model"]
        self.bus = _BUSES.get(details["tl_type"], Bus.OTHER)
        self.errors = library_errors(AttributeError)  # harvesters raises that for a node which has gone
        self._acquirer = acquirer
        self._subject = subject

    def __str__(self) -> str:
        return self._subject

    @property
    def node_map(self) -> GenapiNodeMap:
        return GenapiNodeMap(self._acquirer.remote_device.node_map)

    def reason(self, error: Exception) -> str:
        return reason(error)

    def is_link_fault(self, error: Exception) -> bool:
        return isinstance(error, load("genicam.genapi").TimeoutException) or bool(_LINK_FAULT.search(str(error)))

    def negotiate_packet_size(self) -> None:
        """Do nothing, since GenTL has no standard way."""

    def start(self, buffers: int) -> GentlBuffers:
        acquirer = self._acquirer
        acquirer.num_buffers = max(buffers, acquirer.min_num_buffers)
        queue = GentlBuffers(acquirer)
        acquirer.start()
        return queue

    def stop(self) -> None:
        self._acquirer.stop()

    def forget(self) -> None:
        """Let go of the acquirer, which is about to be destroyed."""
        self._acquirer = None
