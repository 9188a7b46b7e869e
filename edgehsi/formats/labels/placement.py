"""Laying labels on a scene by their place, where the two do not share one grid."""

import logging
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Floats, Labels
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.envi.georeference import Georeference, MapGrid, gdal, to_gdal
from edgehsi.formats.envi.header import FUSED_FROM_KEY, parse_numbers
from edgehsi.formats.labels.scene import Scene

log = logging.getLogger(__name__)

_SAME_PLACE_PIXELS = 0.51  # writers disagree on whether a tie point is a pixel's corner or its centre
LONGITUDE_LATITUDE = "OGC:CRS84"


def lay_on(labels: LabelMap, scene: Scene) -> LabelMap:
    """Return the labels on the scene's grid. Raises `InputError` if nothing says how they lie on it."""
    own = _grid(labels.georeference, labels.path)
    wanted = None if own is None else _grid(scene.georeference, scene.path or labels.path)
    if own is not None and wanted is not None:
        if labels.labels.shape == scene.shape and _is_same_place(own, wanted, scene.shape):
            return labels
        return _replaced(labels, _reprojected(labels, own, scene, wanted), scene, "by their place on the map")
    if labels.labels.shape == scene.shape:
        return labels

    fused_from = [int(each) for each in parse_numbers(scene.path, scene.georeference.get(FUSED_FROM_KEY, ""))]
    if len(fused_from) == 6 and labels.labels.shape == tuple(fused_from[:2]):
        _, _, top, left, bottom, right = fused_from
        part = labels.labels[top:bottom, left:right]
        if part.size:
            steps = np.divide(part.shape, scene.shape)
            return _replaced(labels, _nearest(part, np.zeros(2), steps, scene.shape), scene, "as its cube was fused")

    lines, samples = labels.labels.shape
    is_transposed = (samples, lines) == scene.shape
    advice = "They seem to be transposed." if is_transposed else "Use labels of the image's own size."
    raise InputError(
        f"{labels.path}: the labels have {lines} lines and {samples} samples, but the image has {scene.shape[0]} lines "
        f"and {scene.shape[1]} samples. {advice}"
    )


def to_pixels(path: Path, points: Floats, system: str | None, scene: Scene) -> Floats:
    """Turn (points, 2) of x and y on the map into samples and lines of the scene, which must have a georeference.

    `system` names their coordinate system as GDAL knows it. With None they are in the scene's own.
    """
    with gdal(path, "labels on a map", "Placing") as rasterio:
        crs, transform = to_gdal(rasterio, scene.georeference)
        x, y = points.T
        if system is not None and crs is not None:
            x, y = map(np.array, import_module("rasterio.warp").transform(system, crs, x, y))
        a, b, c, d, e, f = (~transform)[:6]
    return np.column_stack([a * x + b * y + c, d * x + e * y + f])


def _grid(georeference: Georeference, path: Path) -> MapGrid | None:
    grid = MapGrid.of(georeference, path)
    # Programs give an image without a place pixels of size 1, at the origin of an arbitrary map.
    is_placeholder = grid is not None and np.abs(grid.corner).max() <= 1 and (np.abs(grid.step) == 1).all()
    return None if is_placeholder else grid


def _is_same_place(one: MapGrid, other: MapGrid, shape: tuple[int, int]) -> bool:
    if one.system != other.system or one.rotation != other.rotation:
        return False
    apart = [one.corner - other.corner + (one.step - other.step) * corner for corner in (np.zeros(2), np.array(shape))]
    return bool((np.abs(apart) <= _SAME_PLACE_PIXELS * np.abs(other.step)).all())


def _reprojected(labels: LabelMap, own: MapGrid, scene: Scene, wanted: MapGrid) -> Labels:
    """Give each pixel of the scene the label at its centre."""
    systems = {own.system, wanted.system}
    if own.is_north_up and wanted.is_north_up and (len(systems) == 1 or "ARBITRARY" in systems):
        return _nearest(labels.labels, (wanted.corner - own.corner) / own.step, wanted.step / own.step, scene.shape)

    with gdal(labels.path, "labels on a map", "Placing") as rasterio:
        own_crs, own_transform = to_gdal(rasterio, labels.georeference)
        crs, transform = to_gdal(rasterio, scene.georeference)
        if own_crs is None or crs is None:  # the one that is unknown is taken to be the other, and any will do for both
            own_crs = crs = "EPSG:3857"
        placed = np.zeros(scene.shape, np.uint16)
        import_module("rasterio.warp").reproject(
            labels.labels, placed, src_transform=own_transform, src_crs=own_crs, dst_transform=transform, dst_crs=crs
        )
    return placed


def _nearest(labels: Labels, corner: Floats, step: Floats, shape: tuple[int, int]) -> Labels:
    """Sample labels on a grid of `shape`, whose corner and pixel size are given in their own pixels. Outside is 0."""
    padded = np.pad(labels, 1)
    places = [np.floor(corner[axis] + (np.arange(shape[axis]) + 0.5) * step[axis]) + 1 for axis in (0, 1)]
    lines, samples = (np.clip(places[axis], 0, padded.shape[axis] - 1).astype(np.intp) for axis in (0, 1))
    return np.asarray(padded[np.ix_(lines, samples)])


def _replaced(labels: LabelMap, placed: Labels, scene: Scene, how: str) -> LabelMap:
    if labels.labels.any() and not placed.any():
        raise InputError(
            f"{labels.path}: by their map info, these labels lie elsewhere than {scene.path or 'the image'}. "
            "Give labels of the same ground, or correct the georeferencing."
        )
    log.info("%s: the labels are laid on the image %s.", labels.path, how)
    return replace(labels, labels=placed, georeference=scene.georeference)
