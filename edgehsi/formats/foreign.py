"""Recognising formats that are not read, so that they are refused by their right names."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path

from edgehsi.core.errors import InputError
from edgehsi.formats.text import open_binary

_AS_TEXT = "Export its spectra as JCAMP-DX or CSV."
_AS_CUBE = "Export the cube as ENVI, GeoTIFF or .npy."
_AS_TABLE = "Save it as .xlsx or CSV."
_UNPACK = "Unpack it first."

# For each format: the pattern of its first bytes, its name, and the cure.
_BY_CONTENT = (
    (rb"\x0a\x0a\xfe\xfe", "a Bruker OPUS file", _AS_TEXT),
    (rb"Spectral Data File", "a Thermo OMNIC file", _AS_TEXT),
    (rb"PEPE2D", "a PerkinElmer spectrum", _AS_TEXT),
    (rb"WDF1", "a Renishaw WiRE file", _AS_TEXT),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _AS_CUBE),
    (rb"SIMPLE  = ", "a FITS file", _AS_CUBE),
    (rb"\x00\x00\x00\x0cjP  ", "a JPEG 2000 image", _AS_CUBE),
    (rb"PAR1", "a Parquet table", _AS_TABLE),
    (rb"%PDF-", "a PDF document", _AS_TABLE),
    (rb"7z\xbc\xaf\x27\x1c", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb"(\xef\xbb\xbf)?\s*<(\?xml|!DOCTYPE|html)", "XML or HTML", _AS_TABLE),
    (rb"(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*\"", "JSON", _AS_TABLE),
    (
        rb"; *ENVI Output of ROIs",
        "ENVI's text export of ROIs",
        "Give it as --labels with its image, or export the spectra as a spectral library.",
    ),
)
# These have no signature worth the name, so the extension counts, but only for a file that is not text.
_BY_SUFFIX = {
    ".spc": ("a Galactic SPC file", _AS_TEXT),
    ".pkl": ("a Python pickle", "Save its array with numpy.save."),
    ".rds": ("an R data file", _AS_TABLE),
    ".rdata": ("an R data file", _AS_TABLE),
}
_FOREIGN_LABELS = (
    (rb"\x00\x00\x27\x0a", "a shapefile", "Save the layer as GeoJSON."),
    (rb"SQLite format 3", "a GeoPackage", "Save the layer as GeoJSON."),
    (rb"Iout", "an ImageJ ROI", "Export a mask as PNG."),
    (
        rb"(?s).{0,200}<RegionsOfInterest",
        "ENVI's XML of ROIs",
        "Export the ROIs as text, or as a classification image.",
    ),
    (
        rb"(\xef\xbb\xbf)?\s*<(\?xml|annotation|kml)",
        "XML, such as Pascal VOC, CVAT or KML",
        "Export COCO, GeoJSON or PNG.",
    ),
)
_START_BYTES = 256


def refuse_foreign(path: Path, is_text: bool) -> None:
    """Raise `InputError`, with the format's name and a cure, if the file is of a known format that is not read."""
    with open_binary(path) as stream:
        start = stream.read(_START_BYTES)
    found = next(((name, cure) for pattern, name, cure in _BY_CONTENT if re.match(pattern, start)), None)
    if found is None and not is_text:
        found = _zipped_format(path) or _BY_SUFFIX.get(path.suffix.lower())
    if found:
        raise InputError(f"{path}: is {found[0]}, and that format is not read. {found[1]}")


def refuse_foreign_labels(path: Path) -> None:
    """Raise `InputError`, with the format's name and a cure, if the file holds labels in a format that is not read."""
    with open_binary(path) as stream:
        start = stream.read(_START_BYTES)
    for pattern, name, cure in _FOREIGN_LABELS:
        if re.match(pattern, start):
            raise InputError(f"{path}: is {name}, and polygons are not read from that format. {cure}")


def _zipped_format(path: Path) -> tuple[str, str] | None:
    with suppress(zipfile.BadZipFile, OSError, NotImplementedError, ValueError), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if "content.xml" in names and "mimetype" in names:
            return "an OpenDocument file", _AS_TABLE
        if "xl/workbook.bin" in names:
            return "a binary Excel workbook", _AS_TABLE
        if names and all(name.endswith(".npy") for name in names):
            return "a NumPy .npz archive", "Save one array with numpy.save."
    return None
