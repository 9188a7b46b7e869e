"""The errors that users see. A message names the subject, what was expected, what was found and what to do."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType


class EdgehsiError(Exception):
    """A fault while running. The command line exits with 1."""


class InputError(EdgehsiError, ValueError):
    """A bad file, setting or argument. The command line exits with 2."""


class DeviceError(EdgehsiError):
    """An instrument cannot be reached, refuses a command or has vanished. Reopening it may help."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise missing_extra(module, extra, purpose) from error


def missing_extra(module: str, extra: str, purpose: str) -> InputError:
    return InputError(
        f"{purpose} needs the package {module.partition('.')[0]}, which is not installed. "
        f'In the edgehsi checkout, run: pip install ".[{extra}]"'
    )


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them all."""
    choices = sorted(known)
    nearest = get_close_matches(word.lower(), choices, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(choices)}." if choices else "There are none to choose from."
