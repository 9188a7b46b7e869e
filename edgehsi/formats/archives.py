"""Safe extraction of files from zip and tar archives that anyone may have made."""

import shutil
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import IO, Any

from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.core.limits import check_limit
from edgehsi.formats.sniffing import Format, library_errors, sniff

_MAX_UNPACKED_BYTES = 32 << 30
_MAX_MEMBERS = 100_000
_CHUNK_BYTES = 1 << 20
_UNIX_SYMLINK = 0o12  # the file type in the top four bits of a zip entry's attributes


@dataclass(frozen=True)
class _Member:
    """An entry of an archive, described alike for zip and tar."""

    name: str
    size_bytes: int
    is_file: bool
    is_link: bool
    open: Callable[[], IO[bytes] | Any]


def is_tar(path: Path) -> bool:
    """Whether the file is a tar archive, compressed or not, with at least one entry."""
    with suppress(Exception), tarfile.open(path) as archive:  # each decompressor has errors of its own
        return archive.next() is not None
    return False


def zip_names(path: Path) -> list[str]:
    """The names of a zip archive's entries, without their folders."""
    with library_errors(path, "a zip archive"), zipfile.ZipFile(path) as archive:
        return [PureWindowsPath(name).name for name in archive.namelist()]


def unpack(path: Path, folder: Path, is_wanted: Callable[[str], object]) -> None:
    """Extract the files whose base names pass `is_wanted` straight into `folder`, whatever folders they were in.

    Raises `InputError` if any entry is a link or leads out of the archive, if a wanted name occurs twice, or if the
    archive is too large. Files that were extracted before that are left for the caller to remove.
    """
    unpacked_bytes = 0
    with library_errors(path, "an archive"), closing(_members(path)) as members:  # type: ignore[type-var]
        for count, member in enumerate(members, 1):
            entry_path = PureWindowsPath(member.name)  # which knows both kinds of slash, and drives
            if entry_path.anchor or ".." in entry_path.parts or member.is_link:
                fault = "is a link, and may lead" if member.is_link else "leads"
                raise InputError(
                    f"{path}: its entry {member.name!r:.200} {fault} out of the archive, so the archive is refused. "
                    "Fetch the product again from its source."
                )

            unpacked_bytes += member.size_bytes
            check_limit(path, "entries", count, _MAX_MEMBERS)
            check_limit(path, "bytes unpacked", unpacked_bytes, _MAX_UNPACKED_BYTES)
            if not member.is_file or not is_wanted(entry_path.name):
                continue

            target = folder / entry_path.name
            if target.exists():
                raise InputError(
                    f"{path}: holds {entry_path.name} twice. Unpack it, and name the folder that you want."
                )
            if member.size_bytes > shutil.disk_usage(folder).free:
                raise EdgehsiError(f"{path}: there is no room to unpack it in {folder}. Set TMPDIR to a larger disk.")
            with member.open() as packed, target.open("xb") as file:
                shutil.copyfileobj(packed, file, _CHUNK_BYTES)


def _members(path: Path) -> Iterator[_Member]:
    if sniff(path) is Format.ZIP:
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                is_link = entry.external_attr >> 28 == _UNIX_SYMLINK
                yield _Member(
                    entry.filename, entry.file_size, not entry.is_dir(), is_link, partial(archive.open, entry)
                )
    else:
        with tarfile.open(path) as tar:
            for each in tar:
                is_link = each.issym() or each.islnk()
                yield _Member(each.name, each.size, each.isfile(), is_link, partial(tar.extractfile, each))
            while tar.fileobj.read(_CHUNK_BYTES):  # the compressor's checksum comes last
                pass
