"""Reading and writing a camera's features, with errors that name the node and the camera."""

import logging
import threading
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from typing import Any, TypeVar

from edgehsi.plugins import DeviceError, InputError
from edgehsi_drivers.camera.settings import NodeWrite
from edgehsi_drivers.camera.transport import Connection, Kind, NodeMap

log = logging.getLogger(__name__)

ResultT = TypeVar("ResultT")

_BOOLEANS = {"true": True, "1": True, "on": True, "false": False, "0": False, "off": False}
_ATTEMPTS = 3  # at a request that fails on the wire


class _RefusalError(Exception):
    """A write cannot be made, or a read cannot. Its text says why, in words for the user."""


class Nodes:
    """The features of one open camera, by name, for any thread.

    A request that fails on the wire is made again. Its methods raise DeviceError if that does not help.
    """

    def __init__(self, connection: Connection) -> None:
        self.subject = str(connection)
        """What stands for the camera at the start of a message."""
        self.lock = threading.RLock()
        """Held during each request. Hold it around anything else that talks to the camera."""
        self._connection = connection
        self._map: NodeMap | None = connection.node_map

    def find(self, *names: str) -> str | None:
        """Return the first of these names that the camera has, or None. Vendors differ in what they call a feature."""
        return next((name for name in names if self._kind(name) is not None), None)

    def read(self, *names: str) -> Any:
        """Return the value of the first of these nodes that can be read, or None."""
        return next((value for value in map(self._value, names) if value is not None), None)

    def read_all(self) -> dict[str, Any]:
        """Return the value of every node that has one, by name."""
        names: list[str] = self._ask(lambda nodes: nodes.names(), otherwise=[])
        return {name: value for name in sorted(names) if (value := self._value(name)) is not None}

    def require(self, name: str) -> Any:
        """Return the value of a node that every camera must have. Raises DeviceError if it cannot be read."""
        value = self.read(name)
        if value is None:
            raise DeviceError(f"{self.subject}: expected the node {name}, but it is missing. Try another driver.")
        return value

    def choices(self, name: str) -> tuple[str, ...]:
        """Return the values that an enumeration offers. A node that is missing or of another kind has none."""
        if self._kind(name) is not Kind.ENUMERATION:
            return ()
        return self._ask(lambda nodes: nodes.choices(name), otherwise=())

    def limits(self, name: str) -> tuple[float, float, int] | None:
        """Return a number's least and greatest value and its step, or None if there is no such number."""
        if self._kind(name) not in (Kind.INTEGER, Kind.FLOAT):
            return None
        return self._ask(lambda nodes: nodes.limits(name), otherwise=None)

    def write(self, name: str, value: Any = None, *, optional: bool = False) -> None:
        """Set a node, or run it if it is a command.

        If the node is missing or refuses, an optional write is skipped, and any other raises InputError.
        """
        try:
            # A trigger whose answer was lost may have been obeyed, and a second one would give a second frame.
            self._request(lambda nodes: _write(nodes, name, value), 1 if name == "TriggerSoftware" else _ATTEMPTS)
        except _RefusalError as refusal:
            action = f"run {name}" if value is None else f"set {name} to {value}"
            message = f"{self.subject}: cannot {action}: {refusal}"
            if not optional:
                raise InputError(message) from refusal
            log.debug("Skipped. %s", message)

    def write_all(self, writes: Iterable[NodeWrite]) -> None:
        """Make the writes in order."""
        for each in writes:
            self.write(each.node, each.value, optional=each.optional)

    def check_alive(self) -> None:
        """Raise DeviceError if the camera no longer answers.

        A camera that is unplugged just falls silent, like one without a trigger, so this reads a register to find out.
        """
        with self.lock:
            try:
                self._open_map().ping()
            except self._connection.errors as error:
                reason = self._connection.reason(error)
                raise DeviceError(
                    f"{self.subject}: it no longer answers ({reason}). Check its power and cable."
                ) from error

    def disconnect(self) -> None:
        """Let go of the node map, which is freed with its camera and must not be touched again."""
        with self.lock:
            self._map = None

    def _open_map(self) -> NodeMap:
        if self._map is None:
            raise DeviceError(f"{self.subject}: it has been closed. Open it anew.")
        return self._map

    def _kind(self, name: str) -> Kind | None:
        return self._ask(lambda nodes: nodes.kind(name), otherwise=None)

    def _value(self, name: str) -> Any:
        if self._kind(name) in (None, Kind.COMMAND, Kind.OTHER):
            return None
        return self._ask(lambda nodes: nodes.get(name) if nodes.is_readable(name) else None, otherwise=None)

    def _ask(self, request: Callable[[NodeMap], ResultT], otherwise: ResultT) -> ResultT:
        try:
            return self._request(request, _ATTEMPTS)
        except _RefusalError:
            return otherwise

    def _request(self, request: Callable[[NodeMap], ResultT], attempts: int) -> ResultT:
        """Make a request, and again if it fails on the wire. Raises _RefusalError if the camera refuses it."""
        connection = self._connection
        with self.lock:
            for _ in range(attempts):
                try:
                    return request(self._open_map())
                except connection.errors as error:
                    self.check_alive()
                    reason = connection.reason(error)
                    if not connection.is_link_fault(error):
                        raise _RefusalError(f"the camera refused: {reason}. Choose another value.") from error
        raise DeviceError(f"{self.subject}: requests to it fail on the way ({reason}). Check its cable and network.")


def _write(nodes: NodeMap, name: str, value: Any) -> None:
    kind = nodes.kind(name)
    if kind is None:
        nearest = get_close_matches(name, nodes.names(), n=1)
        hint = f"Did you mean {nearest[0]}?" if nearest else "Check the profile and the options."
        raise _RefusalError(f"the camera has no such node. {hint}")
    if kind is Kind.OTHER:
        raise _RefusalError("it holds no plain value. Name a number, choice, switch, text or command.")
    if not nodes.is_writable(name):
        raise _RefusalError("it is read-only or locked. Check which other nodes must be set before it.")
    if kind is not Kind.COMMAND and value is None:
        raise _RefusalError(f"it is not a command. Write {name}=VALUE.")
    nodes.set(name, None if kind is Kind.COMMAND else _typed(nodes, name, kind, str(value)))


def _typed(nodes: NodeMap, name: str, kind: Kind, text: str) -> Any:
    """Turn text into a value that suits a node."""
    if kind is Kind.STRING:
        return text
    if kind is Kind.BOOLEAN:
        if text.lower() not in _BOOLEANS:
            raise _RefusalError("expected true or false.")
        return _BOOLEANS[text.lower()]
    if kind is Kind.ENUMERATION:
        choices = {choice.lower(): choice for choice in nodes.choices(name)}
        if text.lower() not in choices:
            raise _RefusalError(f"there is no such choice. Choose from: {', '.join(choices.values())}.")
        return choices[text.lower()]

    least, most, _ = nodes.limits(name)
    is_whole = kind is Kind.INTEGER
    number = _parse_number(text)
    if not least <= number <= most or (is_whole and number != int(number)):
        raise _RefusalError(f"expected a {'whole number' if is_whole else 'number'} from {least:g} to {most:g}.")
    return int(number) if is_whole else float(number)


def _parse_number(text: str) -> int | float:
    """Read a number, or give NaN for any other text."""
    try:
        if text.lower().startswith("0x"):
            return int(text, 16)
        return int(text) if text.isdigit() else float(text)  # a float would round a large whole number
    except ValueError:
        return float("nan")
