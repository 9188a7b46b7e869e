"""Reading and writing a camera's features, with errors that name the node and the producer."""

import logging
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from edgehsi.plugins import DeviceError, InputError
from edgehsi_drivers.genicam.library import library_errors, load, reason
from edgehsi_drivers.genicam.settings import NodeWrite

log = logging.getLogger(__name__)

_BOOLEANS = {"true": True, "1": True, "on": True, "false": False, "0": False, "off": False}


class Nodes:
    """The features of one open camera, by name. Its methods raise DeviceError if they find the camera gone."""

    def __init__(self, node_map: Any, subject: object) -> None:
        self.subject = subject
        """What stands for the camera at the start of a message."""
        self._map = node_map
        self._genapi = load("genicam.genapi")

    def find(self, *names: str) -> str | None:
        """Return the first of these names that the camera has, or None. Vendors differ in what they call a feature."""
        return next((name for name in names if self._node(name) is not None), None)

    def read(self, *names: str) -> Any:
        """Return the value of the first of these nodes that can be read, or None."""
        for name in names:
            try:
                node = self._node(name)
                if node is not None:
                    return node.value
            except library_errors():
                self.check_alive()
        return None

    def require(self, name: str) -> Any:
        """Return the value of a node that every camera must have. Raises DeviceError if it cannot be read."""
        value = self.read(name)
        if value is None:
            raise DeviceError(f"{self.subject}: expected the node {name}, but it is missing. Try another producer.")
        return value

    def choices(self, name: str) -> tuple[str, ...]:
        """Return the values that an enumeration offers. A node that is missing or of another kind has none."""
        try:
            return tuple(getattr(self._node(name), "symbolics", ()))
        except library_errors():
            self.check_alive()
            return ()

    def write(self, name: str, value: Any = None, *, optional: bool = False) -> None:
        """Set a node, or run it if it is a command.

        If the node is missing or refuses, an optional write is skipped, and any other raises InputError.
        """
        try:
            problem = self._try_write(name, value)
        except library_errors() as error:
            self.check_alive()
            problem = f"the camera refused: {reason(error)}. Choose another value."
        if problem is None:
            return

        action = f"run {name}" if value is None else f"set {name} to {value}"
        message = f"{self.subject}: cannot {action}: {problem}"
        if not optional:
            raise InputError(message)
        log.debug("Skipped. %s", message)

    def write_all(self, writes: Iterable[NodeWrite]) -> None:
        """Make the writes in order."""
        for each in writes:
            self.write(each.node, each.value, optional=each.optional)

    def check_alive(self) -> None:
        """Raise DeviceError if the camera no longer answers.

        A camera that is unplugged just falls silent, like one without a trigger, so this reads a register to find out.
        """
        try:
            self._map.Width.get_value(False, True)  # without verifying the value, and past the cache
        except AttributeError:
            return
        except library_errors() as error:
            raise DeviceError(
                f"{self.subject}: it no longer answers ({reason(error)}). Check its power and cable."
            ) from error

    def disconnect(self) -> None:
        """Let go of the node map, which is freed with its camera and must not be touched again."""
        self._map = None

    def _node(self, name: str) -> Any:
        """Return the library's object for a node, or None if the camera does not implement it."""
        if self._map is None:
            raise DeviceError(f"{self.subject}: it has been closed. Open it anew.")
        try:
            node = self._map.get_node(name) if self._map.has_node(name) else None
            if node is not None and self._genapi.is_implemented(node):
                return node
        except library_errors():
            self.check_alive()
        return None

    def _try_write(self, name: str, value: Any) -> str | None:
        """Make a write, and return None. If it cannot be made, return the reason, in words for the user."""
        node = self._node(name)
        genapi = self._genapi
        if node is None:
            known_names = [each.node.name for each in self._map.nodes if hasattr(each, "node")]
            nearest = get_close_matches(name, known_names, n=1)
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
            if text.lower() not in _BOOLEANS:
                return "expected true or false."
            node.value = _BOOLEANS[text.lower()]
        elif isinstance(node, genapi.IInteger | genapi.IFloat):
            return _write_number(node, text, whole=isinstance(node, genapi.IInteger))
        elif isinstance(node, genapi.IString):
            node.value = text
        else:
            return "it holds no plain value. Name a number, choice, switch, text or command."
        return None


def _write_number(node: Any, text: str, whole: bool) -> str | None:
    """Write to a numeric node, and return None. If `text` does not suit the node, return what was expected."""
    kind = "whole number" if whole else "number"
    expected = f"expected a {kind} from {node.min:g} to {node.max:g}."
    try:
        number = _parse_number(text)
    except ValueError:
        return expected
    if not node.min <= number <= node.max or (whole and number != int(number)):
        return expected
    node.value = int(number) if whole else float(number)
    return None


def _parse_number(text: str) -> int | float:
    if text.lower().startswith("0x"):
        return int(text, 16)
    if text.isdigit():
        return int(text)  # a float would round a large one
    return float(text)
