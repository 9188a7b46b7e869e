"""Recognising the files that make up a Hyperion product. The MTL file holds its metadata."""

import re
from pathlib import Path

from edgehsi.formats.envi.files import files_in
from edgehsi.formats.sniffing import Format

BAND_FILE = re.compile(r"(?P<scene>EO1H\w+?)_B(?P<band>\d{3})(_L1\w+)?\.TIFF?", re.IGNORECASE)
MTL_FILE = re.compile(r"(?P<scene>EO1H\w+?)_MTL(_L1\w+)?(\.\w+)?", re.IGNORECASE)
L1R_FILE = re.compile(r"\w+\.L1R", re.IGNORECASE)


def is_product_file(name: str) -> bool:
    """Whether a file name is that of a band's TIFF, an MTL file or an L1R file."""
    return any(pattern.fullmatch(name) for pattern in (BAND_FILE, MTL_FILE, L1R_FILE))


def is_product(path: Path, kind: Format) -> bool:
    """Whether a path in format `kind` is a product's folder, its MTL file or an archive of it.

    One band's file is a TIFF like any other. Any tar archive is taken for a product, without a look at its names.
    """
    if kind is Format.FOLDER:
        files = [file.name for file in files_in(path)]
        band_count = sum(bool(BAND_FILE.fullmatch(name)) for name in files)
        return band_count > 1 or any(MTL_FILE.fullmatch(name) or L1R_FILE.fullmatch(name) for name in files)
    if kind is Format.TEXT:
        return bool(MTL_FILE.fullmatch(path.name))
    if kind not in (Format.ZIP, Format.UNKNOWN):
        return False

    from edgehsi.formats.archives import is_tar, zip_names

    return any(map(is_product_file, zip_names(path))) if kind is Format.ZIP else is_tar(path)
