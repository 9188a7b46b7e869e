"""What the camera's logic needs of the library that reaches it.

The methods here let the library's own errors pass. `Connection.errors` names them, and the logic words them for users.
"""

from collections.abc import Hashable
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

from edgehsi.plugins import Array

INCOMPLETE = object()
"""What `Buffers.take` gives for a frame that came with parts missing. Its buffer has been given back already."""


class Kind(Enum):
    """What a node holds."""

    INTEGER = auto()
    FLOAT = auto()
    BOOLEAN = auto()
    ENUMERATION = auto()
    STRING = auto()
    COMMAND = auto()
    OTHER = auto()  # a category or a block of memory


class Bus(Enum):
    """How a camera is connected."""

    GIGE = "GigE Vision"
    USB = "USB3 Vision"
    OTHER = "another link"


class Form(NamedTuple):
    """How the pixels lie in a buffer. What the library does not say is None."""

    pixel_format: int | None
    height: int | None
    width: int | None
    image_offset: int | None
    size_filled: int | None
    padding_x: int | None


class NodeMap(Protocol):
    """A camera's nodes, by name. Only `kind` may be asked about one that does not exist."""

    def names(self) -> list[str]:
        """List the nodes that are meant for users."""

    def kind(self, name: str) -> Kind | None:
        """Return what a node holds, or None if the camera does not implement it."""

    def is_readable(self, name: str) -> bool:
        """Tell whether it can be read at present."""

    def is_writable(self, name: str) -> bool:
        """Tell whether it can be written at present."""

    def get(self, name: str) -> Any:
        """Return its value as the camera has it now, past any cache. An enumeration gives its choice's name."""

    def set(self, name: str, value: Any) -> None:
        """Write a value of the right type, or run a command with None."""

    def choices(self, name: str) -> tuple[str, ...]:
        """Return what an enumeration offers at present."""

    def limits(self, name: str) -> tuple[float, float, int]:
        """Return a number's least and greatest value, and the step of an integer, which is 1 for a float."""

    def ping(self) -> None:
        """Raise the library's error unless the camera answers, and still obeys us."""


class Buffers(Protocol):
    """The frames of one acquisition, which wait in buffers until they are taken. No method waits."""

    def waiting(self) -> int:
        """Return how many frames wait, or 0 if the library cannot tell."""

    def take(self) -> Any:
        """Return the oldest frame's buffer, or `INCOMPLETE`, or None if none waits."""

    def give_back(self, buffer: Any) -> None:
        """Let a buffer be filled again."""

    def underruns(self) -> int:
        """Return how many frames have found no free buffer, or 0 if only their ids show it."""

    def frame_id(self, buffer: Any) -> int | None:
        """Return the number that the camera gave the frame."""

    def stamp_ns(self, buffer: Any) -> int:
        """Return the frame's time on the camera's clock, or 0 if it has none."""

    def form(self, buffer: Any) -> Form:
        """Return how its pixels lie."""

    def form_key(self, buffer: Any) -> Hashable:
        """Return something that is quick to get, and changes with `form`. None means that `form` must be asked."""

    def data(self, buffer: Any) -> Array:
        """Return its bytes, as contiguous uint8."""

    def statistics(self) -> dict[str, int]:
        """Return what else the library counts, such as `resent_packets`."""


class Connection(Protocol):
    """An open camera. `str()` gives what stands for it at the start of a message."""

    @property
    def name(self) -> str:
        """The vendor, model and serial number, as far as they are known."""

    @property
    def vendor(self) -> str:
        """The vendor's name, or ""."""

    @property
    def model(self) -> str:
        """The model's name, or ""."""

    @property
    def bus(self) -> Bus:
        """How it is connected."""

    @property
    def ip_address(self) -> str | None:
        """A GigE camera's address, if the library knows it."""

    @property
    def node_map(self) -> NodeMap:
        """Its nodes, which must not be touched once it is closed."""

    @property
    def errors(self) -> tuple[type[Exception], ...]:
        """The exception classes of the library."""

    def reason(self, error: Exception) -> str:
        """Shorten one of those errors for a message."""

    def is_link_fault(self, error: Exception) -> bool:
        """Tell whether it means that a request or its answer was lost, and not that the camera refused."""

    def negotiate_packet_size(self) -> None:
        """Set the largest packet size at which test packets arrive, if the library and the camera can do that."""

    def start(self, buffers: int) -> Buffers:
        """Begin acquiring into at least so many buffers."""

    def stop(self) -> None:
        """Stop acquiring, so that `start` can be called again. The old `Buffers` must not be used any more."""
