"""Which header belongs to which data file."""

from pathlib import Path

from edgehsi.core.errors import InputError
from edgehsi.formats.sniffing import MAYBE_RAW, Format, sniff
from edgehsi.formats.text import listing

DATA_SUFFIXES = ("", ".raw", ".img", ".dat", ".bil", ".bip", ".bsq", ".sli", ".bin", ".hyspex", ".cube", ".envi")
# Files that share a cube's name without holding its pixels.
SIDECAR_SUFFIXES = (
    *(".hdr", ".sta", ".xml", ".aux", ".ovr", ".enp", ".prj", ".qml", ".roi", ".log", ".nav", ".times", ".lcf"),
    *(".txt", ".csv", ".tsv", ".json", ".toml", ".md", ".met", ".bak", ".pdf", ".ehsi", ".sig", ".sed", ".asd"),
    *(".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".mat", ".npy", ".xlsx", ".zip"),
)


def files_in(folder: Path) -> list[Path]:
    """Without the hidden and lock files that macOS and Office leave about."""
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")) and path.is_file())
    except OSError as error:
        raise InputError(f"{folder}: cannot be listed ({error.strerror}). Check its permissions.") from error


def header_beside(data: Path) -> Path | None:
    name = _unzipped_name(data)
    wanted = [f"{data.name}.hdr", f"{name}.hdr", f"{Path(name).stem}.hdr"]
    if exact := next((data.with_name(each) for each in wanted if data.with_name(each).is_file()), None):
        return exact
    present = {path.name.lower(): path for path in files_in(data.parent)}
    return next((present[each.lower()] for each in wanted if each.lower() in present), None)


def data_beside(header: Path, expected_bytes: int, in_tiff: bool = False) -> Path | None:
    """The data may have any extension, or none."""
    stem = header.stem.lower()
    named = [
        path
        for path in files_in(header.parent)
        if stem in (_unzipped_name(path).lower(), Path(_unzipped_name(path)).stem.lower(), path.name.lower())
        and (path.suffix.lower() in (".tif", ".tiff") if in_tiff else path.suffix.lower() not in SIDECAR_SUFFIXES)
        and (header_beside(path) or header).samefile(header)
    ]
    for preferred in (
        lambda path: path.name.startswith(header.stem),
        lambda path: sniff(path) in (*MAYBE_RAW, Format.HDF4),
        lambda path: path.stat().st_size == expected_bytes,
        lambda path: _unzipped_name(path).lower().removeprefix(stem) in DATA_SUFFIXES,
    ):
        named = list(filter(preferred, named)) or named
    if len(named) > 1:
        raise InputError(
            f"{header}: could describe any of {listing(path.name for path in named)}. Name the data file instead."
        )
    return named[0] if named else None


def _unzipped_name(path: Path) -> str:
    return path.stem if path.suffix.lower() == ".gz" else path.name
