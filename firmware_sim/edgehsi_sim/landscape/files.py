"""A landscape on disk, with everything on one map."""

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
    """`hyperion/`, `pan.tif`, the class maps `truth`, `truth-10m`, `train` and `test`, and on request `reflectance`."""
    product = write_l1gst(
        folder / "hyperion", scene.radiance, sun_elevation_deg=SUN_ELEVATION_DEG, sun_azimuth_deg=SUN_AZIMUTH_DEG
    )
    with open_cube(product) as cube, open_cube(write_geotiff(folder / "pan.tif", scene.pan, PIXEL_M / RATIO)) as pan:
        coarse = cube.georeference
        fine = pan.georeference
    train, test = scene.split()
    maps = {"truth": scene.truth, "truth-10m": scene.fine_truth, "train": train, "test": test}
    for name, labels in maps.items():
        place = coarse if labels.shape == scene.truth.shape else fine
        with ClassMapWriter(folder / f"{name}.hdr", labels.shape[1], CLASSES, place, _SIMULATED) as writer:
            writer.write(labels)
    if reflectance:
        fields = {**_SIMULATED, **bad_band_fields(band_set("clear"))}
        with CubeWriter(folder / "reflectance.hdr", scene.truth.shape[1], BANDS, np.float32, coarse, fields) as output:
            output.write(scene.reflectance())
