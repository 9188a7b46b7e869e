"""Files that appear whole or not at all."""

import glob
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from edgehsi.core.errors import InputError, writing_error
from edgehsi.core.locking import Claim, is_in_use

_MAX_NAME_CHARACTERS = 100  # of the destination's name in the temporary one, which must not grow too long


class PendingFile:
    """A file that is written beside its destination, through `stream`, and moved there by `commit`.

    Until then an older file stays as it is. Missing folders are made, and what a killed process left unfinished of the
    same file is deleted. Raises InputError or StorageError if it cannot be created.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        if path.is_dir() or (path.exists() and not path.is_file()):
            raise InputError(f"{path}: expected a file to write, but this is a folder or device. Name a file.")
        self._partial = path.with_name(f".{path.name[:_MAX_NAME_CHARACTERS]}.{secrets.token_hex(4)}.partial")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            for abandoned in unfinished_files(path, in_use=False):
                with suppress(OSError):
                    abandoned.unlink()
            self.stream: BinaryIO = self._partial.open("x+b")
            self._claim = Claim(self._partial)
        except OSError as error:
            raise writing_error(path, "write there", error) from error

    def keep_whole_records(self, record_bytes: int) -> int:
        """After a write has failed, cut the file back to the whole records that reached it, and return their number."""
        with suppress(OSError):  # closing flushes, which fails again
            self.stream.close()
        self.stream = self._partial.open("r+b")
        records = self.stream.seek(0, os.SEEK_END) // record_bytes
        self.stream.truncate(self.stream.seek(records * record_bytes))
        return records

    @contextmanager
    def written_by_name(self) -> Iterator[Path]:
        """Yield the path of the unfinished file, for a library that opens files itself."""
        self.stream.close()
        yield self._partial
        self.stream = self._partial.open("r+b")

    def commit(self) -> None:
        """Flush the file to disk, close it and move it to its destination."""
        self.stream.flush()
        os.fsync(self.stream.fileno())
        self.stream.close()
        self._partial.replace(self.path)
        self._claim.release()

    def discard(self) -> None:
        """Close and delete the unfinished file. Does nothing after `commit`."""
        try:
            self.stream.close()
        finally:
            self._claim.release()
            self._partial.unlink(missing_ok=True)


def unfinished_files(path: Path, in_use: bool) -> list[Path]:
    """List the `PendingFile`s for this destination that a process is writing, or else those that were abandoned."""
    pattern = f".{glob.escape(path.name[:_MAX_NAME_CHARACTERS])}.{'[0-9a-f]' * 8}.partial"
    return [each for each in sorted(path.parent.glob(pattern)) if is_in_use(each) is in_use]


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Give a stream whose contents replace `path` when the `with` block ends, unless it ends with an error."""
    pending = PendingFile(path)
    try:
        yield pending.stream
        pending.commit()
    finally:
        pending.discard()


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[Path | None]) -> None:
    """Raise InputError if any output is the same file as an input. Inputs that are None are ignored."""
    existing = [path for path in inputs if path is not None and path.exists()]
    for output in outputs:
        if output.exists() and any(output.samefile(path) for path in existing):
            raise InputError(f"{output}: this is also an input, and would be overwritten. Choose another name.")
