"""Telling a file's format from its first bytes, because names mislead."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path

from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.formats.text import open_binary, preview


class Format(StrEnum):
    """The kinds of file and folder that are told apart, readable or not. Each value is the name used in messages."""

    ENVI = "ENVI"
    TIFF = "TIFF"
    MATLAB = "MATLAB"
    NUMPY = "NumPy"
    HYPERION = "Hyperion"
    HDF4 = "HDF4"
    HDF5 = "HDF5"
    PNG = "PNG"
    PICTURE = "picture"
    ZIP = "zip"
    OLD_EXCEL = "Excel 97"
    ASD = "ASD"
    TEXT = "text"
    FOLDER = "folder"
    RECORDING = "recording"
    UNKNOWN = "binary"


_SIGNATURES = {
    Format.TIFF: (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    Format.MATLAB: (b"MATLAB ",),
    Format.NUMPY: (b"\x93NUMPY",),
    Format.HDF4: (b"\x0e\x03\x13\x01",),
    Format.HDF5: (b"\x89HDF\r\n",),
    Format.PNG: (b"\x89PNG\r\n",),
    Format.PICTURE: (b"\xff\xd8\xff\xe0", b"\xff\xd8\xff\xe1", b"\xff\xd8\xff\xdb", b"GIF8", b"#?RADIANCE", b"#?RGBE"),
    Format.ZIP: (b"PK\x03\x04",),
    Format.OLD_EXCEL: (b"\xd0\xcf\x11\xe0",),
    Format.ASD: (b"ASD", b"asd", *(b"as%d" % version for version in range(2, 10))),
}
# Raw pixels can look like text, or begin with any three bytes, but hardly with a longer signature.
MAYBE_RAW = (Format.UNKNOWN, Format.TEXT, Format.ASD)

_SNIFF_BYTES = 1024


def sniff(path: Path) -> Format:
    """Tell a file's format from its first bytes. Raises `InputError` if the path is not a readable file.

    Folders, recordings and Hyperion products are recognised by `opening.locate` instead.
    """
    if path.is_char_device():
        raise InputError(f"{path}: this is a device, not a file. Put its driver before it, as in sts://{path}.")
    if not path.is_file():
        found = "is not a file" if path.exists() else "there is no such file or folder"
        raise InputError(f"{path}: {found}. Check the name.")

    with open_binary(path) as stream:
        start = stream.read(_SNIFF_BYTES)
    text = preview(start)
    for kind, signatures in _SIGNATURES.items():
        # Text can begin with a signature's letters. Of these formats, only a picture may begin as text.
        if start.startswith(signatures) and (text is None or kind is Format.PICTURE):
            return kind
    if text is None:
        return Format.UNKNOWN
    words = text.upper().split(maxsplit=2)
    is_header = words[:1] == ["ENVI"] and words[1:2] != ["ASCII"]  # a plot saved as text begins "ENVI ASCII"
    return Format.ENVI if is_header else Format.TEXT


@contextmanager
def library_errors(path: Path, kind: str) -> Iterator[None]:
    """Turn any exception in the block into an `InputError` that says that `path` cannot be read as `kind`.

    Libraries meet a damaged file with every kind of exception, and users should get one sentence. An `EdgehsiError`
    passes unchanged.
    """
    try:
        yield
    except EdgehsiError:
        raise
    except Exception as error:
        reason = " ".join(str(error.__cause__ or error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path}: cannot be read as {kind} ({reason}). It may be damaged or cut short: copy or export it again."
        ) from error
