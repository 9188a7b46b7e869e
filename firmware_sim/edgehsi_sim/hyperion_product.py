"""Simulated radiance, written in the layout of a Hyperion L1Gst product."""

from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.atomic import atomic_write
from edgehsi.core.errors import InputError, import_extra
from edgehsi.formats.hyperion.bands import BAND_COUNT, SCALING_FACTORS, VNIR_COUNT, band_set

SCENE = "EO1H1300352010200110SM"
PIXEL_M = 30.0
CORNER_M = (390_000.0, 4_000_000.0)
_UTM_48_NORTH = 32648

_MTL = """GROUP = L1_METADATA_FILE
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
    """Write (lines, 242, samples) in W/(m2 sr um), and return the folder. NaN and uncalibrated bands become 0."""
    if radiance.ndim != 3 or radiance.shape[1] != BAND_COUNT:
        raise InputError(f"{folder}: expected radiance as (lines, {BAND_COUNT}, samples), but found {radiance.shape}.")
    lines, _, samples = radiance.shape
    for band, is_calibrated in enumerate(band_set("calibrated")):
        counts = np.nan_to_num(radiance[:, band] * SCALING_FACTORS[band >= VNIR_COUNT] * is_calibrated)
        stored = np.rint(counts).clip(-32768, 32767).astype(np.int16)
        write_geotiff(folder / f"{scene}_B{band + 1:03d}_L1GST.TIF", stored, PIXEL_M, corner_m)
    text = _MTL.format(
        lines=lines, samples=samples, factors=SCALING_FACTORS, azimuth=sun_azimuth_deg, elevation=sun_elevation_deg
    )
    with atomic_write(folder / f"{scene}_MTL_L1GST.TXT") as stream:
        stream.write(text.encode())
    return folder


def write_geotiff(path: Path, plane: Array, pixel_m: float, corner_m: tuple[float, float] = CORNER_M) -> Path:
    """One band of (lines, samples) on the products' map, such as a pan band. `corner_m` is its upper left."""
    tifffile = import_extra("tifffile", "files", "Writing a GeoTIFF")
    keys = (1, 1, 0, 3, *(1024, 0, 1, 1), *(1025, 0, 1, 1), *(3072, 0, 1, _UTM_48_NORTH))  # projected, areas, EPSG
    tags = [(33550, "d", 3, (pixel_m, pixel_m, 0)), (33922, "d", 6, (0, 0, 0, *corner_m, 0)), (34735, "H", 16, keys)]
    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, plane, extratags=tags, metadata=None)
    return path
