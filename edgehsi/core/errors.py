"""The errors that users see. A message names the subject, what was expected, what was found and what to do."""

import errno
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType

_PASSING_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.ESTALE, errno.EMFILE, errno.ENFILE)


class EdgehsiError(Exception):
    """The base class of the errors that are worded for users.

    Raised as it is, it stands for a fault while running, and the command line exits with 1.
    """


class InputError(EdgehsiError, ValueError):
    """A file, setting or argument is invalid. It is also a ValueError. The command line exits with 2."""


class DeviceError(EdgehsiError):
    """An instrument cannot be reached, refuses a command or has vanished. Reopening it may help."""


class StorageError(EdgehsiError):
    """A disk is full or failing, or another run is writing the same output. That can pass, unlike a wrong path."""


def writing_error(path: object, action: str, error: OSError) -> EdgehsiError:
    """Return the error for an output that cannot be opened. `action` is a phrase such as "write there"."""
    if error.errno in _PASSING_ERRORS:
        return StorageError(f"{path}: cannot {action} ({error.strerror}). Check the disk and its space.")
    return InputError(f"{path}: cannot {action} ({error.strerror}). Choose another place.")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import and return an optional dependency, or raise the InputError of `missing_extra`."""
    try:
        return import_module(module)
    except ImportError as error:
        raise missing_extra(module, extra, purpose) from error


def missing_extra(module: str, extra: str, purpose: str) -> InputError:
    """Return the error that tells the user how to install an optional dependency.

    `extra` is the extra of edgehsi that brings `module`. `purpose` opens the message, as the subject of "needs the
    package".
    """
    return InputError(
        f"{purpose} needs the package {module.partition('.')[0]}, which is not installed. "
        f'In the edgehsi checkout, run: pip install ".[{extra}]"'
    )


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence for an error message that offers the known word nearest to a mistyped one.

    If none is near, the sentence lists them all.
    """
    choices = sorted(known)
    nearest = get_close_matches(word.lower(), choices, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(choices)}." if choices else "There are none to choose from."
