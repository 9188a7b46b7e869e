"""TIFF and GeoTIFF, through GDAL: bands in one picture, or a page for each."""

from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Array, Mask
from edgehsi.core.classes import Colour
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.formats.arrays import SlicedCube, check_array, cube_axes
from edgehsi.formats.blocks import BlockCube
from edgehsi.formats.envi.as_geotiff import HEADER_DOMAIN, HEADER_TAG
from edgehsi.formats.envi.georeference import from_gdal, gdal
from edgehsi.formats.envi.header import FUSED_FROM_KEY, Header, parse_header
from edgehsi.formats.envi.reader import apply_header, with_stated_breaks
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.scaling import scaled
from edgehsi.formats.wavelengths import centres_in_names, make_bands


class TiffCube(BlockCube):
    """A TIFF's stored values. Each block opens the file anew, so that nothing stays open or cached.

    `gain`, `offset` and `no_data` are what the file states, and are not applied. `palette` is empty unless the values
    are indices of colours. `header` is the ENVI header that edgehsi keeps in a TIFF of its own, or None.
    """

    def __init__(self, path: Path, options: ReadOptions) -> None:
        with gdal(path) as rasterio, rasterio.open(path.absolute(), driver="GTiff") as image:
            self._pages: list[Any] = image.subdatasets or [path.absolute()]
            if len(self._pages) > 1 and image.count > 1:
                raise InputError(f"{path}: has {len(self._pages)} pages of {image.count} bands each. Save one cube.")
            dtype = np.dtype(image.dtypes[0])
            check_array(path, image.shape, dtype)

            centres, units = _centres(image) if len(self._pages) == 1 else (None, "")
            good_bands = _good_bands(image) if len(self._pages) == 1 else None
            bands = make_bands(path, image.count * len(self._pages), centres, units, options, good_bands)
            super().__init__(path, image.height, bands, image.width, dtype, granule=image.block_shapes[0][0])

            self.good_bands = good_bands
            self.header = _embedded_header(image, path)
            self.georeference = from_gdal(rasterio, image, path)
            if self.header is not None:
                self.bands = with_stated_breaks(bands, self.header)
                self.georeference = dict(self.georeference) | {
                    key: self.header[key] for key in (FUSED_FROM_KEY,) if key in self.header
                }
            self.gain = np.array(image.scales)
            self.offset = np.array(image.offsets)
            self.no_data = image.nodata
            self.palette: dict[int, Colour] = {}
            if image.colorinterp[0].name == "palette":
                self.palette = {index: rgba[:3] for index, rgba in image.colormap(1).items()}
        self._read_block(len(self) - 1, len(self))  # a file that is cut short fails now, not in mid-run

    def _read_block(self, start: int, stop: int) -> Array:
        block = np.empty((self.shape[1], stop - start, self.shape[2]), self.dtype)
        with gdal(self.path) as rasterio:
            for page, planes in zip(self._pages, np.split(block, len(self._pages)), strict=True):
                with rasterio.open(page, driver="GTiff") as image:
                    if (image.count, *image.shape) != (len(planes), len(self), self.shape[2]):
                        raise InputError(f"{self.path}: its pages differ in size. Save one page for each band.")
                    image.read(out=planes, window=((start, stop), (0, self.shape[2])))
        return block.transpose(1, 0, 2)


def read_tiff(path: Path, options: ReadOptions) -> Cube:
    """Open a TIFF with its scale and no-data value applied, unless --as-stored is given.

    A file of several pages that are not its bands is read into memory.
    """
    order = _stack_order(path, options)
    cube: Cube
    if order == "bls":
        stored = TiffCube(path, options)
        cube = stored
    else:
        stored = TiffCube(path, ReadOptions())
        values = stored.read(0, len(stored)).transpose(1, 0, 2)
        cube = SlicedCube(path, values, order, make_bands(path, values.shape[order.index("b")], None, "", options))
    if not options.as_stored:
        cube = scaled(cube, stored.gain, stored.offset, stored.no_data)
    return cube if stored.header is None or order != "bls" else apply_header(cube, stored.header, options)


def embedded_header(path: Path) -> Header | None:
    """Return the ENVI header that edgehsi keeps in a TIFF of its own, or None if this is not one."""
    with gdal(path) as rasterio, rasterio.open(path.absolute(), driver="GTiff") as image:
        return _embedded_header(image, path)


def _embedded_header(image: Any, path: Path) -> Header | None:
    text = image.tags(ns=HEADER_DOMAIN).get(HEADER_TAG)
    header = None if text is None else parse_header(text, path)
    # Another program may have cut the image and kept the tag.
    is_current = header and [header.number(key) for key in ("bands", "lines", "samples")] == [image.count, *image.shape]
    return header if is_current else None


def _stack_order(path: Path, options: ReadOptions) -> str:
    """Return the axis order of pages, rows and columns. Array libraries write the first axis as pages, whatever it is.

    Pages are the bands, unless the user says otherwise or the wavelengths fit only another axis. A guess is logged.
    """
    with gdal(path) as rasterio, rasterio.open(path.absolute(), driver="GTiff") as image:
        shape = (len(image.subdatasets), *image.shape)
    if not shape[0]:
        return "bls"
    return cube_axes(path, shape, None, options, is_usual=True, usual_band_axis=0)


def _band_tags(image: Any, key: str) -> list[str] | None:
    """Return a tag for each band, from the bands' own tags or else from one list for the dataset, or None."""
    own = [{name.lower(): value for name, value in image.tags(band).items()}.get(key) for band in image.indexes]
    if all(own):
        return own  # type: ignore[return-value]
    for tags in (image.tags(), image.tags(ns="ENVI")):
        listed = {name.lower(): value for name, value in tags.items()}.get(key, "")
        items = [item.strip() for item in listed.strip("{}[] ").split(",")]
        if len(items) == image.count and all(items):
            return items
    return None


def _good_bands(image: Any) -> Mask | None:
    """Read the bad band list, in which a bad band has a 0. None if no band is marked as bad."""
    good = np.array([float(mark) != 0 for mark in _band_tags(image, "bbl") or ()], dtype=bool)
    return None if good.all() else good


def _centres(image: Any) -> tuple[list[float] | None, str]:
    """Find the band centres (or None) and their unit in the bands' tags, or else in their descriptions."""
    if listed := _band_tags(image, "wavelength"):
        places = (image.tags(1), image.tags(), image.tags(ns="ENVI"))
        stated = (value for tags in places for name, value in tags.items() if name.lower() == "wavelength_units")
        units = next(stated, "")
        centres, named_units = centres_in_names(listed)
        return centres, units or named_units
    imagery = [image.tags(band, ns="IMAGERY").get("CENTRAL_WAVELENGTH_UM") for band in image.indexes]
    if all(imagery):
        return [float(centre) for centre in imagery], "um"
    return centres_in_names([name or "" for name in image.descriptions])
