"""Taking files out of zip and tar archives that anyone may have made."""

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


@dataclass(frozen=True)
class _Member:
    name: str
    size_bytes: int
    is_file: bool
    is_link: bool
    open: Callable[[], IO[bytes] | Any]


def is_tar(path: Path) -> bool:
    with suppress(Exception), tarfile.open(path) as archive:  # each decompressor has errors of its own
        return archive.next() is not None
    return False


def zip_names(path: Path) -> list[str]:
    with library_errors(path, "a zip archive"), zipfile.ZipFile(path) as archive:
        return [PureWindowsPath(name).name for name in archive.namelist()]


def unpack(path: Path, folder: Path, is_wanted: Callable[[str], object]) -> None:
    """Put the files whose own names are wanted straight into `folder`, whatever folders the archive has them in."""
    unpacked_bytes = 0
    with library_errors(path, "an archive"), closing(_members(path)) as members:  # type: ignore[type-var]
        for count, member in enumerate(members, 1):
            place = PureWindowsPath(member.name)  # which knows both kinds of slash, and drives
            if place.anchor or ".." in place.parts or member.is_link:
                fault = "is a link, and may lead" if member.is_link else "leads"
                raise InputError(
                    f"{path}: its entry {member.name!r:.200} {fault} out of the archive, so the archive is refused. "
                    "Fetch the product again from its source."
                )
            unpacked_bytes += member.size_bytes
            check_limit(path, "entries", count, _MAX_MEMBERS)
            check_limit(path, "bytes unpacked", unpacked_bytes, _MAX_UNPACKED_BYTES)
            if not member.is_file or not is_wanted(place.name):
                continue
            if (folder / place.name).exists():
                raise InputError(f"{path}: holds {place.name} twice. Unpack it, and name the folder that you want.")
            if member.size_bytes > shutil.disk_usage(folder).free:
                raise EdgehsiError(f"{path}: there is no room to unpack it in {folder}. Set TMPDIR to a larger disk.")
            with member.open() as packed, (folder / place.name).open("xb") as file:
                shutil.copyfileobj(packed, file, 1 << 20)


def _members(path: Path) -> Iterator[_Member]:
    if sniff(path) is Format.ZIP:
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                is_link = entry.external_attr >> 28 == 0o12
                yield _Member(
                    entry.filename, entry.file_size, not entry.is_dir(), is_link, partial(archive.open, entry)
                )
    else:
        with tarfile.open(path) as tar:
            for each in tar:
                is_link = each.issym() or each.islnk()
                yield _Member(each.name, each.size, each.isfile(), is_link, partial(tar.extractfile, each))
            while tar.fileobj.read(1 << 20):  # the compressor's checksum comes last
                pass
