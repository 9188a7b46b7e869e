"""How camera makers lay out a scan and its references."""

import logging
import re
from pathlib import Path

from edgehsi.core.errors import InputError
from edgehsi.formats.envi.files import files_in
from edgehsi.formats.envi.header import Header, read_header
from edgehsi.formats.envi.reader import is_class_map, is_resonon
from edgehsi.formats.text import listing

log = logging.getLogger(__name__)

_CUBE_SUFFIXES = (".hdr", ".tif", ".tiff", ".mat", ".npy")
_PLAIN_NAMES = {"dark": r"dark([ _-]?(current|frame|ref|reference))?", "white": r"white([ _-]?ref(erence)?)?|response"}
_REFERENCE = re.compile(rf"(white|dark|whitedark)ref_.*|{'|'.join(_PLAIN_NAMES.values())}")
# Headwall's software keeps radiance, reflectance and rectified cubes beside the raw one and its references.
_PROCESSED = re.compile(r"(^|[ _-])(rd|rf|or|rad|ref|refl|radiance|reflectance)($|[ _-])")


def scan_in(folder: Path, encoding: str | None) -> Path | None:
    """The one cube of a capture folder, or None if it has no cubes."""
    inner = next((path for name in ("capture", "Capture", "CAPTURE") if (path := folder / name).is_dir()), None)
    scans = [path for path in _cubes_in(inner or folder) if not _REFERENCE.fullmatch(_name(path))]
    if len(scans) > 1:
        scans = [path for path in scans if _specim_reference(path, "white") or _specim_reference(path, "dark")] or scans
    if len(scans) > 1:
        scans = [path for path in scans if not _is_labels(path, encoding)] or scans
    if len(scans) > 1:
        raise InputError(f"{folder}: holds several cubes: {listing(path.name for path in scans)}. Name one of them.")
    return scans[0] if scans else None


def reference_beside(scan: Path, kind: str, header: Header | None, is_counts: bool) -> tuple[Path, bool] | None:
    """The "dark" or "white" reference, and whether its name ties it to this very scan."""
    if _REFERENCE.fullmatch(_name(scan)):
        return None
    if named := _specim_reference(scan, kind):
        return named, True
    if header is None or not is_counts or is_class_map(header) or _PROCESSED.search(_name(scan)):
        return None
    pattern = _PLAIN_NAMES[kind] if is_resonon(header) else f"{kind}reference"
    found = [path for path in _cubes_in(scan.parent) if re.fullmatch(pattern, _name(path))]
    if len(found) > 1:
        names = listing(path.name for path in found)
        log.warning(
            "%s: any of %s could be its %s reference, so none is used. Name one with --%s.", scan, names, kind, kind
        )
    return (found[0], False) if len(found) == 1 else None


def _specim_reference(scan: Path, kind: str) -> Path | None:
    found = [path for path in _cubes_in(scan.parent) if _name(path) == f"{kind}ref_{_name(scan)}"]
    return min(found, key=lambda path: path.suffix.lower() != scan.suffix.lower(), default=None)


def _cubes_in(folder: Path) -> list[Path]:
    return [path for path in files_in(folder) if path.suffix.lower() in _CUBE_SUFFIXES]


def _name(path: Path) -> str:
    """In lower case and without extensions, of which "scan.bil.hdr" has two."""
    return re.sub(r"\.(bil|bip|bsq|raw|img|dat)$", "", path.stem.lower())


def _is_labels(path: Path, encoding: str | None) -> bool:
    return path.suffix.lower() == ".hdr" and is_class_map(read_header(path, encoding))
