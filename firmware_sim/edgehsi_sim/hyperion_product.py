"""Simulated radiance, written in the layout of a Hyperion L1Gst product."""

from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.atomic import atomic_write
from edgehsi.core.errors import InputError, import_extra
from edgehsi.formats.hyperion.bands import BAND_COUNT, SCALING_FACTORS, VNIR_COUNT, band_set

SCENE = "EO1H1300352010200110SM"
"""The default scene identifier, with which the name of each file begins."""
PIXEL_M = 30.0
CORNER_M = (390_000.0, 4_000_000.0)
"""The default upper left corner, as easting and northing in UTM zone 48 north."""

# GeoTIFF's tags, and its directory of keys. After the header, a key is (id, location, count, value).
_PIXEL_SCALE_TAG = 33550
_TIE_POINT_TAG = 33922
_GEO_KEYS_TAG = 34735
_GEO_KEYS = (
    1, 1, 0, 3,  # header: version 1, revision 1.0, three keys
    1024, 0, 1, 1,  # the map is projected
    1025, 0, 1, 1,  # a pixel is an area, not a point
    3072, 0, 1, 32648,  # the EPSG code of UTM zone 48 north
)  # fmt: skip

_METADATA_TEMPLATE = """GROUP = L1_METADATA_FILE
  GROUP = PRODUCT_METADATA
    PRODUCT_TYPE = "L1GST"
    SPACECRAFT_ID = "EO1"
    SENSOR_ID = "HYPERION"
    SIMULATED = "Y"
    ACQUISITION_DATE = 2010-07-19
    PRODUCT_SAMPLES = {samples}
    PRODUCT_LINES = {lines}
  END_GROUP = PRODUCT_METADATA
  GROUP = RADIANCE_SCALING
    SCALING_FACTOR_VNIR = {factors[0]:g}
    SCALING_FACTOR_SWIR = {factors[1]:g}
  END_GROUP = RADIANCE_SCALING
  GROUP = PRODUCT_PARAMETERS
    SUN_AZIMUTH = {azimuth:f}
    SUN_ELEVATION = {elevation:f}
  END_GROUP = PRODUCT_PARAMETERS
END_GROUP = L1_METADATA_FILE
END
"""


def write_l1gst(
    folder: Path,
    radiance: Array,
    *,
    scene: str = SCENE,
    corner_m: tuple[float, float] = CORNER_M,
    sun_elevation_deg: float = 60.0,
    sun_azimuth_deg: float = 130.0,
) -> Path:
    """Write radiance as one GeoTIFF a band and a metadata (MTL) file, and return the folder.

    `radiance` is (lines, 242, samples) in W/(m2 sr um); any other shape raises InputError. It is stored as scaled
    16-bit integers, in which NaN and the bands that Hyperion does not calibrate become 0.
    """
    if radiance.ndim != 3 or radiance.shape[1] != BAND_COUNT:
        raise InputError(f"{folder}: expected radiance as (lines, {BAND_COUNT}, samples), but found {radiance.shape}.")
    lines, _, samples = radiance.shape

    vnir_factor, swir_factor = SCALING_FACTORS
    for band, is_calibrated in enumerate(band_set("calibrated")):
        factor = vnir_factor if band < VNIR_COUNT else swir_factor
        counts = np.nan_to_num(radiance[:, band] * factor * is_calibrated)
        stored = np.rint(counts).clip(-32768, 32767).astype(np.int16)
        write_geotiff(folder / f"{scene}_B{band + 1:03d}_L1GST.TIF", stored, PIXEL_M, corner_m)

    text = _METADATA_TEMPLATE.format(
        lines=lines, samples=samples, factors=SCALING_FACTORS, azimuth=sun_azimuth_deg, elevation=sun_elevation_deg
    )
    with atomic_write(folder / f"{scene}_MTL_L1GST.TXT") as stream:
        stream.write(text.encode())
    return folder


def write_geotiff(path: Path, plane: Array, pixel_m: float, corner_m: tuple[float, float] = CORNER_M) -> Path:
    """Write one (lines, samples) band, such as a pan band, on the same map as the products, and return its path.

    `corner_m` is the easting and northing of its upper left corner.
    """
    tifffile = import_extra("tifffile", "files", "Writing a GeoTIFF")
    tags = [
        (_PIXEL_SCALE_TAG, "d", 3, (pixel_m, pixel_m, 0)),
        (_TIE_POINT_TAG, "d", 6, (0, 0, 0, *corner_m, 0)),
        (_GEO_KEYS_TAG, "H", len(_GEO_KEYS), _GEO_KEYS),
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, plane, extratags=tags, metadata=None)
    return path
