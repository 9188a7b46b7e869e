"""Where an image lies on the map. A georeference is a set of ENVI header entries, whatever the file's format."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.errors import InputError, import_extra
from edgehsi.formats.envi.header import Field, format_header, parse_header
from edgehsi.formats.envi.reader import read_georeference
from edgehsi.formats.sniffing import library_errors

Georeference = Mapping[str, str]

_GDAL_CACHE_BYTES = 32 << 20  # its default is a twentieth of the machine's memory


@dataclass(frozen=True, eq=False)
class MapGrid:
    """An ENVI header's map info. Pairs are (northing, easting)."""

    projection: str
    corner: Floats
    """The upper left corner of the first pixel, if north is up."""
    step: Floats
    """The size of a pixel. Lines run southwards, so the first number is negative."""
    rotation: float
    rest: list[str]
    """The fields that follow the pixel size, such as the zone and the datum."""

    @classmethod
    def of(cls, georeference: Georeference, path: Path) -> "MapGrid | None":
        """Parse the map info of the file `path`, or return None if it has none. Raises InputError if it is invalid."""
        if "map info" not in georeference:
            return None
        text = georeference["map info"]
        parts = [part.strip() for part in text.split(",")]
        rotation_field = re.search(r"rotation\s*=\s*([^,]+)", text, re.IGNORECASE)
        try:
            column, row, east, north, width, height = map(float, parts[1:7])
            rotation = float(rotation_field[1]) if rotation_field else 0
            if not math.isfinite(column + row + east + north + width + height + rotation):
                raise ValueError(text)
        except ValueError:
            raise InputError(f"{path}: cannot understand its map info, {text!r:.100}. Correct it.") from None

        step = np.array([-height, width])
        corner = np.array([north, east]) - step * [row - 1, column - 1]  # ENVI counts its tie point from 1
        return cls(parts[0], corner, step, rotation, parts[7:])

    @property
    def is_north_up(self) -> bool:
        """Whether lines run southwards and samples eastwards."""
        return not self.rotation and self.step[0] < 0 < self.step[1]

    @property
    def system(self) -> str:
        """The projection and its zone. Writers spell datums and units in too many ways to compare those."""
        words = [self.projection]
        if self.projection.upper() == "UTM":
            words += self.rest[:2]  # the zone and the hemisphere
        return " ".join(words).upper()

    def extent(self, lines: int, samples: int) -> str:
        """Describe the area that an image on this grid covers, for a message."""
        top, left = self.corner
        bottom, right = self.corner + self.step * [lines, samples]
        return f"x {left:.10g} to {right:.10g}, y {bottom:.10g} to {top:.10g}"


@contextmanager
def gdal(path: Path, kind: str = "TIFF", doing: str = "Reading") -> Iterator[Any]:
    """Yield the rasterio module with a small cache, and report errors in the block as damage to `path`."""
    rasterio = import_extra("rasterio", "files", f"{doing} {path.name}")
    with library_errors(path, kind), rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio


def from_gdal(rasterio: Any, image: Any, path: Path) -> dict[str, str]:
    """Return the georeference of an open image, which is empty if it has no position.

    GDAL knows how ENVI spells every projection, so it writes the header of a one-pixel image for us.
    """
    if image.transform.is_identity and image.crs is None:
        return {}
    with rasterio.MemoryFile(filename="place.img") as data:
        folder = data.name.split("/")[2]
        with rasterio.MemoryFile(dirname=folder, filename="place.hdr") as header:
            position = {"crs": image.crs, "transform": image.transform}
            data.open(driver="ENVI", width=1, height=1, count=1, dtype="uint8", **position).close()
            text = bytes(header.getbuffer()).decode(errors="replace")
            return read_georeference(parse_header(text, path))


def to_gdal(rasterio: Any, georeference: Georeference) -> tuple[Any, Any]:
    """Return the coordinate system, or None if it is unknown, and the affine transform from pixels to the map."""
    layout: dict[str, Field] = {
        "samples": 2,
        "lines": 1,
        "bands": 1,
        "data type": 1,
        "interleave": "bsq",
        "byte order": 0,
    }
    text = format_header({**layout, **georeference})
    with rasterio.MemoryFile(b"\0\0", filename="place.img") as data:
        folder = data.name.split("/")[2]
        with (
            rasterio.MemoryFile(text.encode(), dirname=folder, filename="place.hdr"),
            data.open(driver="ENVI") as image,
        ):
            is_on_earth = image.crs is not None and (image.crs.is_geographic or image.crs.is_projected)
            return image.crs if is_on_earth else None, image.transform
