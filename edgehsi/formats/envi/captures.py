"""Finding a scan and its references in the folders that camera makers' software writes."""

import logging
import re
from contextlib import suppress
from pathlib import Path

from edgehsi.core.errors import InputError
from edgehsi.formats.envi.files import files_in
from edgehsi.formats.envi.header import Header, read_header
from edgehsi.formats.envi.reader import is_class_map, is_library, is_resonon
from edgehsi.formats.text import listing

log = logging.getLogger(__name__)

_CUBE_SUFFIXES = (".hdr", ".tif", ".tiff", ".mat", ".npy")
# Names of references that do not say which scan they belong to.
_GENERIC_NAMES = {
    "dark": r"dark([ _-]?(current|frame|ref|reference))?",
    "white": r"white([ _-]?ref(erence)?)?|response",
}
_REFERENCE = re.compile(rf"(white|dark|whitedark)ref_.*|{'|'.join(_GENERIC_NAMES.values())}")
# Headwall's software keeps radiance, reflectance and rectified cubes beside the raw one and its references.
_PROCESSED = re.compile(r"(^|[ _-])(rd|rf|or|rad|ref|refl|radiance|reflectance)($|[ _-])")


def scan_in(folder: Path, encoding: str | None) -> Path | None:
    """Find the one scan of a capture folder. Returns None if it has none, and raises `InputError` if it has several.

    References and spectral libraries are not scans.
    Among several cubes, those with Specim's references are preferred, and then those that
    are not class maps.
    """
    subfolders = (folder / name for name in ("capture", "Capture", "CAPTURE"))
    capture = next((path for path in subfolders if path.is_dir()), folder)
    scans = [path for path in _cubes_in(capture) if not _REFERENCE.fullmatch(_name(path))]
    scans = [path for path in scans if not _is_library(path, encoding)]
    if len(scans) > 1:
        scans = [path for path in scans if _specim_reference(path, "white") or _specim_reference(path, "dark")] or scans
    if len(scans) > 1:
        scans = [path for path in scans if not _is_labels(path, encoding)] or scans
    if len(scans) > 1:
        raise InputError(f"{folder}: holds several cubes: {listing(path.name for path in scans)}. Name one of them.")
    return scans[0] if scans else None


def reference_beside(scan: Path, kind: str, header: Header | None, is_counts: bool) -> tuple[Path, bool] | None:
    """Find a scan's "dark" or "white" reference, as (path, whether its name ties it to this very scan), or None.

    A reference with a generic name is taken only for an ENVI scan of raw counts, and only if there is just one.
    """
    if _REFERENCE.fullmatch(_name(scan)):
        return None
    if named := _specim_reference(scan, kind):
        return named, True

    if header is None or not is_counts or is_class_map(header) or _PROCESSED.search(_name(scan)):
        return None
    pattern = _GENERIC_NAMES[kind] if is_resonon(header) else f"{kind}reference"
    found = [path for path in _cubes_in(scan.parent) if re.fullmatch(pattern, _name(path))]
    if len(found) > 1:
        names = listing(path.name for path in found)
        log.warning(
            "%s: any of %s could be its %s reference, so none is used. Name one with --%s.", scan, names, kind, kind
        )
    return (found[0], False) if len(found) == 1 else None


def dark_of_white(white: Path) -> Path | None:
    """Find a white's own dark: WHITEDARKREF_x for WHITEREF_x, or DARKREF_x for a capture x of a tile."""
    name = _name(white)
    wanted = name.replace("whiteref_", "whitedarkref_", 1) if name.startswith("whiteref_") else f"darkref_{name}"
    return _named_like(white, wanted)


def _specim_reference(scan: Path, kind: str) -> Path | None:
    """Find DARKREF_<scan> or WHITEREF_<scan>."""
    return _named_like(scan, f"{kind}ref_{_name(scan)}")


def _named_like(neighbour: Path, name: str) -> Path | None:
    """Find the cube of this `_name` beside another, preferably with the same extension."""
    found = [path for path in _cubes_in(neighbour.parent) if _name(path) == name]
    return min(found, key=lambda path: path.suffix.lower() != neighbour.suffix.lower(), default=None)


def _cubes_in(folder: Path) -> list[Path]:
    return [path for path in files_in(folder) if path.suffix.lower() in _CUBE_SUFFIXES]


def _name(path: Path) -> str:
    """A cube's name in lower case and without extensions, of which "scan.bil.hdr" has two."""
    return re.sub(r"\.(bil|bip|bsq|raw|img|dat)$", "", path.stem.lower())


def _is_labels(path: Path, encoding: str | None) -> bool:
    return path.suffix.lower() == ".hdr" and is_class_map(read_header(path, encoding))


def _is_library(path: Path, encoding: str | None) -> bool:
    with suppress(InputError):  # whoever opens it will say what is wrong
        return path.suffix.lower() == ".hdr" and is_library(read_header(path, encoding))
    return False
