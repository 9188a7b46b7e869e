"""harvesters and genicam, imported when a camera is first asked for."""

import logging
import re
from functools import cache
from types import ModuleType

from edgehsi.core.errors import import_extra

# harvesters logs a traceback for each fault, which reaches us as an exception or a callback anyway.
HARVESTERS_LOG = logging.getLogger(__name__)
HARVESTERS_LOG.setLevel(logging.CRITICAL)


def load(module: str) -> ModuleType:
    return import_extra(module, "camera", "A GenICam camera")


@cache
def faults(*others: type[Exception]) -> tuple[type[Exception], ...]:
    """Whatever a producer or a node can raise, and `others`."""
    return load("genicam.gentl").GenericException, load("genicam.genapi").GenericException, *others


def reason(error: Exception) -> str:
    """The producer's own words if there are any, and never the C++ source position."""
    text = " ".join(str(error).split())
    if (own := re.search(r"Message from the source: (.+)\) \(ID: (-?\d+)\)", text)) is not None:
        return f"{own[1].rstrip('.')}; GenTL error {own[2]}"
    return text.partition(" : ")[0].partition("(file ")[0].rstrip(". ") or type(error).__name__
