"""Safe extraction of files from zip and tar archives that anyone may have made."""

import shutil
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import IO, Any

from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.core.limits import check_limit
from edgehsi.formats.sniffing import Format, library_errors, sniff

_MAX_UNPACKED_BYTES = 32 << 30
_MAX_EXPANSION = 200  # times the size of the archive; scenes compress about tenfold
_MIN_ALLOWED_BYTES = 256 << 20
_MAX_MEMBERS = 100_000
_CHUNK_BYTES = 1 << 20
_MAX_PADDING_BYTES = 64 << 20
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
    with library_errors(path, "an archive"), closing(_members(path)) as members:  # type: ignore[type-var]
        for member in members:
            entry_path = PureWindowsPath(member.name)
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
    """Yield the entries once they are checked: those of a zip all at once, and those of a tar as each is reached."""
    if sniff(path) is Format.ZIP:
        with zipfile.ZipFile(path) as archive:
            yield from list(_checked(path, (_zip_member(archive, entry) for entry in archive.infolist())))
    else:
        with tarfile.open(path) as tar:
            yield from _checked(path, (_tar_member(tar, entry) for entry in tar))
            # The compressor's checksum comes last, after some padding.
            if len(tar.fileobj.read(_MAX_PADDING_BYTES + 1)) > _MAX_PADDING_BYTES:
                raise InputError(f"{path}: goes on long after its last entry. Fetch the product again from its source.")


def _zip_member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> _Member:
    is_link = entry.external_attr >> 28 == _UNIX_SYMLINK
    return _Member(entry.filename, entry.file_size, not entry.is_dir(), is_link, partial(archive.open, entry))


def _tar_member(tar: tarfile.TarFile, entry: tarfile.TarInfo) -> _Member:
    is_link = entry.issym() or entry.islnk()
    return _Member(entry.name, entry.size, entry.isfile(), is_link, partial(tar.extractfile, entry))


def _checked(path: Path, members: Iterable[_Member]) -> Iterator[_Member]:
    """Pass the entries on, and raise `InputError` at one that leads out of the archive or takes it past a limit."""
    allowed_bytes = min(_MAX_UNPACKED_BYTES, max(_MIN_ALLOWED_BYTES, _MAX_EXPANSION * path.stat().st_size))
    unpacked_bytes = 0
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
        check_limit(path, "bytes unpacked", unpacked_bytes, allowed_bytes)
        yield member
