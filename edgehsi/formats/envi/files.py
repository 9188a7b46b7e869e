"""Pairing ENVI headers with their data files."""

from pathlib import Path

from edgehsi.core.errors import InputError
from edgehsi.formats.sniffing import MAYBE_RAW, Format, sniff
from edgehsi.formats.text import listing

DATA_SUFFIXES = ("", ".raw", ".img", ".dat", ".bil", ".bip", ".bsq", ".sli", ".bin", ".hyspex", ".cube", ".envi")
# Files that share a cube's name without holding its pixels.
SIDECAR_SUFFIXES = (
    ".hdr", ".sta", ".xml", ".aux", ".ovr", ".enp", ".prj", ".qml", ".roi", ".log", ".nav", ".times", ".lcf",
    ".txt", ".csv", ".tsv", ".json", ".toml", ".md", ".met", ".bak", ".pdf", ".ehsi", ".sig", ".sed", ".asd",
    ".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".mat", ".npy", ".xlsx", ".zip",
)  # fmt: skip


def files_in(folder: Path) -> list[Path]:
    """List a folder's files in order, without the hidden and lock files that macOS and Office leave about."""
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")) and path.is_file())
    except OSError as error:
        raise InputError(f"{folder}: cannot be listed ({error.strerror}). Check its permissions.") from error


def header_beside(data: Path) -> Path | None:
    """Find the header of a data file: "scan.bil.hdr" or else "scan.hdr" for "scan.bil". None if there is none.

    A name in the same case is preferred to one that differs in case.
    """
    name = _unzipped_name(data)
    wanted = [f"{data.name}.hdr", f"{name}.hdr", f"{Path(name).stem}.hdr"]
    for header_name in wanted:
        if data.with_name(header_name).is_file():
            return data.with_name(header_name)

    present = {path.name.lower(): path for path in files_in(data.parent)}
    for header_name in wanted:
        if header_name.lower() in present:
            return present[header_name.lower()]
    return None


def data_beside(header: Path, expected_bytes: int, in_tiff: bool = False) -> Path | None:
    """Find the data file of a header, which may have any extension or none. None if it is missing.

    `in_tiff` is for a header that says that its data are a TIFF. Raises `InputError` if several files fit equally.
    """
    stem = header.stem.lower()
    candidates = [path for path in files_in(header.parent) if _could_be_data(path, header, in_tiff)]
    # Each preference narrows the choice, unless no candidate meets it.
    for is_preferred in (
        lambda path: path.name.startswith(header.stem),
        lambda path: sniff(path) in (*MAYBE_RAW, Format.HDF4),
        lambda path: path.stat().st_size == expected_bytes,
        lambda path: _unzipped_name(path).lower().removeprefix(stem) in DATA_SUFFIXES,
    ):
        candidates = list(filter(is_preferred, candidates)) or candidates
    if len(candidates) > 1:
        raise InputError(
            f"{header}: could describe any of {listing(path.name for path in candidates)}. Name the data file instead."
        )
    return candidates[0] if candidates else None


def _could_be_data(path: Path, header: Path, in_tiff: bool) -> bool:
    """Whether a file has the header's name and a fitting extension, and no other header of its own."""
    name = _unzipped_name(path)
    if header.stem.lower() not in (name.lower(), Path(name).stem.lower(), path.name.lower()):
        return False
    suffix = path.suffix.lower()
    suffix_fits = suffix in (".tif", ".tiff") if in_tiff else suffix not in SIDECAR_SUFFIXES
    if not suffix_fits:
        return False
    own_header = header_beside(path) or header
    return own_header.samefile(header)


def _unzipped_name(path: Path) -> str:
    return path.stem if path.suffix.lower() == ".gz" else path.name
