"""Telling whether another process is using a file or folder. A claim ends with its process, however that ends.

POSIX has advisory locks for it. Windows lets nobody rename or delete a file that is open, which does as well.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

_WINDOWS_FOLDER_MARK = ".in-use"


class Claim:
    """Marks an existing file or folder as in use until `release`. Raises BlockingIOError if it is already.

    On Windows, the caller keeps a file open instead. On a file system without locks, nothing is marked.
    """

    def __init__(self, path: Path) -> None:
        self._descriptor: int | None = None
        self.is_certain = True
        """Whether a claim by someone else would have been noticed."""
        if sys.platform == "win32":
            if path.is_dir():
                mark = path / _WINDOWS_FOLDER_MARK
                _refuse_if_open(mark)
                self._descriptor = os.open(mark, os.O_CREAT | os.O_TEMPORARY)
        else:
            import fcntl

            self._descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                self.release()
                self.is_certain = False
                if isinstance(error, BlockingIOError):
                    raise

    def release(self) -> None:
        """End the claim. Safe to call twice."""
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def is_in_use(file: Path) -> bool | None:
    """Tell whether a process has claimed a file, or return None if that cannot be told."""
    try:
        if sys.platform == "win32":
            _refuse_if_open(file)
        claim = Claim(file)
    except BlockingIOError:
        return True
    except OSError:
        return None
    claim.release()
    return False if claim.is_certain else None


def _refuse_if_open(file: Path) -> None:
    try:
        with suppress(FileNotFoundError):
            file.rename(file)
    except PermissionError as error:
        raise BlockingIOError(f"{file} is in use") from error
