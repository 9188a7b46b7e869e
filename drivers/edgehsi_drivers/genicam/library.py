"""Access to the optional libraries harvesters and genicam, which are imported when a camera is first asked for."""

import logging
import re
from functools import cache
from types import ModuleType

from edgehsi.core.errors import import_extra

# harvesters logs a traceback for each fault, which reaches us as an exception or a callback anyway.
HARVESTERS_LOG = logging.getLogger(__name__)
HARVESTERS_LOG.setLevel(logging.CRITICAL)


def load(module: str) -> ModuleType:
    """Import a module of harvesters or genicam. If it is missing, the error says which extra to install."""
    return import_extra(module, "camera", "A GenICam camera")


@cache
def library_errors(*others: type[Exception]) -> tuple[type[Exception], ...]:
    """Return the exception classes that a producer or a node can raise, and `others`, for an `except` clause."""
    gentl = load("genicam.gentl")
    genapi = load("genicam.genapi")
    return (gentl.GenericException, genapi.GenericException, *others)


def reason(error: Exception) -> str:
    """Shorten a library's error for a message: the producer's own words if any, and never the C++ source position."""
    text = " ".join(str(error).split())
    from_producer = re.search(r"Message from the source: (.+)\) \(ID: (-?\d+)\)", text)
    if from_producer is not None:
        message, code = from_producer.groups()
        return f"{message.rstrip('.')}; GenTL error {code}"

    summary = text.partition(" : ")[0].partition("(file ")[0]
    return summary.rstrip(". ") or type(error).__name__
