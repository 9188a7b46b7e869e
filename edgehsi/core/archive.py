"""The container of models and calibrations: a zip of a JSON manifest and .npy arrays. Nothing in it is ever run."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_HEADER_BYTES, MAX_MODEL_BYTES, check_limit

_MANIFEST = "manifest.json"
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError, OverflowError)


@dataclass(frozen=True)
class ArchiveFormat:
    """One kind of file that is stored in this container."""

    kind: str
    """What messages call the file, such as "model"."""
    version: int
    """The version that is written, and the newest that can be read."""
    remedy: str
    """A sentence that tells the user what to do about a damaged file."""

    @property
    def name(self) -> str:
        """The value of `format` in the manifest."""
        return f"edgehsi-{self.kind}"


class Archive:
    """Checked access to an open archive. Its methods raise ValueError, which `open_archive` words for the user."""

    def __init__(self, contents: zipfile.ZipFile) -> None:
        self._contents = contents
        self.manifest = json.loads(self._read(_MANIFEST, MAX_HEADER_BYTES))

    def field(self, key: str, kind: Any, within: Any = None) -> Any:
        """Return the value of `key`, which must be present and an instance of `kind`.

        It is looked up in `within`, a table from inside the manifest, or by default in the manifest itself.
        """
        table = self.manifest if within is None else within
        if not isinstance(table, dict) or key not in table:
            raise ValueError(f"its manifest lacks the field {key!r}")
        if not isinstance(table[key], kind):
            raise ValueError(f"the field {key!r} of its manifest cannot be {table[key]!r:.60}")
        return table[key]

    def has_array(self, name: str) -> bool:
        """Tell whether there is an array of this name."""
        return f"{name}.npy" in self._contents.namelist()

    def array(self, name: str) -> Array:
        """Read an array as int64 or float64. The size that its header claims is checked before memory is taken."""
        stream = io.BytesIO(self._read(f"{name}.npy", MAX_MODEL_BYTES))
        try:
            np.lib.format.read_magic(stream)
            shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
        except Exception as error:  # NumPy lets the tokenizer's own errors through
            raise ValueError(f"the array {name!r} has no valid header") from error
        body = stream.getbuffer()[stream.tell() :]
        if dtype.kind not in "uif" or math.prod(shape) * dtype.itemsize != len(body):
            raise ValueError(f"the array {name!r} does not hold the numbers that it should")
        values = np.frombuffer(body, dtype).reshape(shape, order="F" if fortran_order else "C")
        return values.astype(np.float64 if dtype.kind == "f" else np.int64)

    def _read(self, name: str, limit: int) -> bytes:
        if name not in self._contents.namelist():
            raise ValueError(f"it lacks {name!r}")
        size = self._contents.getinfo(name).file_size
        check_limit(name, "bytes", size, limit)
        with self._contents.open(name) as member:
            return member.read(size + 1)  # bounded, whatever the compressed data would really expand to


@contextmanager
def open_archive(path: Path, expected: ArchiveFormat) -> Iterator[Archive]:
    """Open an archive for the length of a `with` block, after checking its size, format and version.

    Raises InputError if it is missing, unreadable, damaged or too new. Whatever goes wrong inside the block is reported
    as damage to the file too.
    """
    if not path.is_file():
        raise InputError(f"{path}: expected a {expected.kind} file, but there is none. Check the path.")
    try:
        with zipfile.ZipFile(path) as contents:
            unpacked_bytes = sum(each.file_size for each in contents.infolist())
            check_limit("unpacked", "bytes", unpacked_bytes, MAX_MODEL_BYTES)
            archive = Archive(contents)
            found = archive.field("format", str)
            if found != expected.name:
                raise ValueError(f"its format is {found!r:.40}")
            version = archive.field("format_version", int)
            if version < 1:
                raise ValueError(f"its format_version is {version}")
            if version <= expected.version:
                yield archive
    except PermissionError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from error
    except (ValueError, TypeError, IndexError, *_UNREADABLE) as error:
        problem = str(error).rstrip(".")
        raise InputError(f"{path}: not a valid {expected.kind} file: {problem}. {expected.remedy}") from error

    # A newer file is not damaged, so this is raised outside the `try`.
    if version > expected.version:
        raise InputError(
            f"{path}: its version is {version}, but this edgehsi reads up to {expected.version}. Upgrade edgehsi."
        )


def archive_format(path: Path) -> str | None:
    """Return the format that a file's manifest claims, or None if the file is not a readable archive."""
    try:
        with zipfile.ZipFile(path) as contents:
            return str(Archive(contents).field("format", str))
    except (ValueError, *_UNREADABLE):
        return None


def pack_archive(kind: ArchiveFormat, manifest: Mapping[str, Any], arrays: Mapping[str, Array]) -> bytes:
    """Return the bytes of an archive. The same contents give the same bytes, since no member carries the time."""
    array_bytes = sum(each.nbytes for each in arrays.values())
    check_limit(f"The {kind.kind}", "bytes", array_bytes, MAX_MODEL_BYTES - MAX_HEADER_BYTES)

    text = json.dumps({"format": kind.name, "format_version": kind.version, **manifest}, allow_nan=False, indent=1)
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as contents:
        contents.writestr(zipfile.ZipInfo(_MANIFEST), text, zipfile.ZIP_DEFLATED)
        for name, values in arrays.items():
            member = io.BytesIO()
            np.save(member, values, allow_pickle=False)
            contents.writestr(zipfile.ZipInfo(f"{name}.npy"), member.getvalue(), zipfile.ZIP_DEFLATED)
    return stream.getvalue()
