"""Reading and writing a camera's features, with errors that name the node and the producer."""

import logging
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from edgehsi.plugins import DeviceError, InputError
from edgehsi_drivers.genicam.library import faults, load, reason
from edgehsi_drivers.genicam.settings import NodeWrite

log = logging.getLogger(__name__)

_TRUTH = {"true": True, "1": True, "on": True, "false": False, "0": False, "off": False}


class Nodes:
    def __init__(self, node_map: Any, subject: object) -> None:
        self.subject = subject
        self._map = node_map
        self._genapi = load("genicam.genapi")

    def find(self, *names: str) -> str | None:
        """The first of these that the camera has. Vendors differ in what they call one feature."""
        return next((name for name in names if self._node(name) is not None), None)

    def read(self, *names: str) -> Any:
        """The value of the first that can be read, or None."""
        for name in names:
            try:
                if (node := self._node(name)) is not None:
                    return node.value
            except faults():
                self.check_alive()
        return None

    def require(self, name: str) -> Any:
        if (value := self.read(name)) is None:
            raise DeviceError(f"{self.subject}: expected the node {name}, but it is missing. Try another producer.")
        return value

    def choices(self, name: str) -> tuple[str, ...]:
        try:
            return tuple(getattr(self._node(name), "symbolics", ()))
        except faults():
            self.check_alive()
            return ()

    def write(self, name: str, value: Any = None, *, optional: bool = False) -> None:
        """Set a node, or run it if it is a command. An optional one that is missing or refuses is skipped."""
        try:
            problem = self._try_write(name, value)
        except faults() as error:
            self.check_alive()
            problem = f"the camera refused: {reason(error)}. Choose another value."
        if problem is None:
            return
        message = f"{self.subject}: cannot {f'run {name}' if value is None else f'set {name} to {value}'}: {problem}"
        if not optional:
            raise InputError(message)
        log.debug("Skipped. %s", message)

    def write_all(self, writes: Iterable[NodeWrite]) -> None:
        for each in writes:
            self.write(each.node, each.value, optional=each.optional)

    def check_alive(self) -> None:
        """Read a register past the cache. A camera that is unplugged just falls silent, like one without a trigger."""
        try:
            self._map.Width.get_value(False, True)
        except AttributeError:
            return
        except faults() as error:
            raise DeviceError(
                f"{self.subject}: it no longer answers ({reason(error)}). Check its power and cable."
            ) from error

    def disconnect(self) -> None:
        """The node map is freed with its camera, and must not be touched again."""
        self._map = None

    def _node(self, name: str) -> Any:
        if self._map is None:
            raise DeviceError(f"{self.subject}: it has been closed. Open it anew.")
        try:
            node = self._map.get_node(name) if self._map.has_node(name) else None
            return node if node is not None and self._genapi.is_implemented(node) else None
        except faults():
            self.check_alive()
            return None

    def _try_write(self, name: str, value: Any) -> str | None:
        """What is wrong, if anything."""
        node = self._node(name)
        genapi = self._genapi
        if node is None:
            nearest = get_close_matches(name, [each.node.name for each in self._map.nodes if hasattr(each, "node")], 1)
            hint = f"Did you mean {nearest[0]}?" if nearest else "Check the profile and the options."
            return f"the camera has no such node. {hint}"
        if not genapi.is_writable(node):
            return "it is read-only or locked. Check which other nodes must be set before it."
        if isinstance(node, genapi.ICommand):
            node.execute()
            return None
        if value is None:
            return f"it is not a command. Write {name}=VALUE."
        text = str(value)
        if isinstance(node, genapi.IEnumeration):
            choices = {choice.lower(): choice for choice in node.symbolics}
            if text.lower() not in choices:
                return f"there is no such choice. Choose from: {', '.join(choices.values())}."
            node.value = choices[text.lower()]
        elif isinstance(node, genapi.IBoolean):
            if text.lower() not in _TRUTH:
                return "expected true or false."
            node.value = _TRUTH[text.lower()]
        elif isinstance(node, genapi.IInteger | genapi.IFloat):
            return _write_number(node, text, whole=isinstance(node, genapi.IInteger))
        elif isinstance(node, genapi.IString):
            node.value = text
        else:
            return "it holds no plain value. Name a number, choice, switch, text or command."
        return None


def _write_number(node: Any, text: str, whole: bool) -> str | None:
    expected = f"expected a {'whole ' if whole else ''}number from {node.min:g} to {node.max:g}."
    try:
        number = int(text, 16) if text.lower().startswith("0x") else int(text) if text.isdigit() else float(text)
    except ValueError:
        return expected
    if not node.min <= number <= node.max or (whole and number != int(number)):
        return expected
    node.value = int(number) if whole else float(number)
    return None
