"""Writing GeoTIFF from a finished ENVI pair, so that lines of unknown number can be written as they come."""

import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.formats.envi.georeference import gdal, to_gdal
from edgehsi.formats.envi.header import DATA_TYPES, Header, parse_header
from edgehsi.formats.envi.reader import is_class_map, read_georeference

TIFF_SUFFIXES = (".tif", ".tiff")
HEADER_DOMAIN = "EDGEHSI"
HEADER_TAG = "ENVI_HEADER"
"""Holds what GeoTIFF has no place for, such as the names of classes. GDAL's tools do not copy it to a changed image."""

_CHUNK_BYTES = 8 << 20


def write_geotiff(partial: Path, name: Path, header_text: str, lines: BinaryIO) -> None:
    """Write the little-endian BIL `lines` that `header_text` describes to the file `partial`, which will be `name`."""
    header = parse_header(header_text, name)
    height, count, width = (header.integer(key) for key in ("lines", "bands", "samples"))
    if not height:
        raise EdgehsiError(f"{name}: there is no line to write, and a GeoTIFF cannot be empty.")
    dtype = np.dtype("<" + DATA_TYPES[header.integer("data type")])
    options = {"height": height, "width": width, "count": count, "dtype": dtype.name, "nodata": _no_data(header, dtype)}
    if is_class_map(header):
        options["compress"] = "deflate"

    try:
        with gdal(name, doing="Writing") as rasterio:
            if "map info" in header:
                options["crs"], options["transform"] = to_gdal(rasterio, read_georeference(header))
            with rasterio.open(partial.absolute(), "w", driver="GTiff", BIGTIFF="IF_SAFER", **options) as image:
                _describe(image, header, header_text)
                step = max(1, _CHUNK_BYTES // (count * width * dtype.itemsize))
                for start in range(0, height, step):
                    rows = min(step, height - start)
                    chunk = np.frombuffer(lines.read(rows * count * width * dtype.itemsize), dtype)
                    image.write(
                        chunk.reshape(rows, count, width).transpose(1, 0, 2), window=((start, start + rows), (0, width))
                    )
            # GDAL reports a full disk only in its log, and the end of the file shows it.
            with rasterio.open(partial.absolute(), driver="GTiff") as image:
                image.read(window=((height - 1, height), (0, width)))
    except InputError as error:
        raise EdgehsiError(
            f"{name}: writing failed ({error.__cause__}). Free some space, or write elsewhere."
        ) from error


def _no_data(header: Header, dtype: np.dtype[Any]) -> float | None:
    if is_class_map(header):
        return 0
    stated = header.number("data ignore value")
    if dtype.kind == "f":
        return math.nan if stated is None else stated
    return stated if stated is not None and np.iinfo(dtype).min <= stated <= np.iinfo(dtype).max else None


def _describe(image: Any, header: Header, header_text: str) -> None:
    """Give the image the wavelengths, bad bands and colours as GDAL's own ENVI driver does, and the rest in a tag."""
    marks = header.numbers("bbl")
    for band, centre in enumerate(header.numbers("wavelength") or (), 1):
        image.update_tags(band, wavelength=repr(centre), wavelength_units="Nanometers")
        image.update_tags(band, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=f"{centre / 1000:.12g}")
        image.set_band_description(band, f"{centre:g} Nanometers")
    for band, mark in enumerate(marks or (), 1):
        image.update_tags(band, bbl=int(mark))
    if parts := header.numbers("class lookup"):
        image.write_colormap(1, dict(enumerate(np.array(parts, int).reshape(-1, 3).tolist())))
    image.update_tags(ns=HEADER_DOMAIN, **{HEADER_TAG: header_text})
