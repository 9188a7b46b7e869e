"""Writing a landscape to disk, with all its files georeferenced to the same map."""

from pathlib import Path

import numpy as np

from edgehsi.formats.envi.writer import ClassMapWriter, CubeWriter, bad_band_fields
from edgehsi.formats.hyperion.bands import BANDS, band_set
from edgehsi.formats.opening import open_cube
from edgehsi_sim.hyperion_product import PIXEL_M, write_geotiff, write_l1gst
from edgehsi_sim.landscape.covers import CLASSES
from edgehsi_sim.landscape.ground import SUN_AZIMUTH_DEG, SUN_ELEVATION_DEG
from edgehsi_sim.landscape.scene import RATIO, Landscape

_SIMULATED = {"description": "simulated landscape"}


def write_landscape(folder: Path, scene: Landscape, reflectance: bool = False) -> None:
    """Write a landscape's images and labels into `folder`.

    They are the L1Gst product `hyperion/`, its pan band `pan.tif`, the ENVI class maps `truth`, `truth-10m`, `train`
    and `test`, and on request the ENVI cube `reflectance`.
    """
    product_path = write_l1gst(
        folder / "hyperion", scene.radiance, sun_elevation_deg=SUN_ELEVATION_DEG, sun_azimuth_deg=SUN_AZIMUTH_DEG
    )
    pan_path = write_geotiff(folder / "pan.tif", scene.pan, PIXEL_M / RATIO)

    # The ENVI files take their place on the map from the two images, as a reader sees it.
    with open_cube(product_path) as cube, open_cube(pan_path) as pan:
        coarse_grid = cube.georeference
        fine_grid = pan.georeference

    train, test = scene.split()
    class_maps = (
        ("truth.hdr", scene.truth, coarse_grid),
        ("truth-10m.hdr", scene.fine_truth, fine_grid),
        ("train.hdr", train, coarse_grid),
        ("test.hdr", test, coarse_grid),
    )
    for name, labels, grid in class_maps:
        with ClassMapWriter(folder / name, labels.shape[1], CLASSES, grid, _SIMULATED) as writer:
            writer.write(labels)

    if reflectance:
        samples = scene.truth.shape[1]
        fields = {**_SIMULATED, **bad_band_fields(band_set("clear"))}
        with CubeWriter(folder / "reflectance.hdr", samples, BANDS, np.float32, coarse_grid, fields) as output:
            output.write(scene.reflectance())
