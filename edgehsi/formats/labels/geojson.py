"""Labels as GeoJSON: features on the map, or in the pixels of an image that has no place on one."""

import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.errors import InputError, suggest
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.labels.canvas import Canvas
from edgehsi.formats.labels.placement import LONGITUDE_LATITUDE, to_pixels
from edgehsi.formats.labels.scene import Scene
from edgehsi.formats.tables.headings import means_class, plain
from edgehsi.formats.text import listing

log = logging.getLogger(__name__)

_Part = tuple[str, str, list[Floats]]
"""One simple geometry: the name of its class, its type, and its rings or points."""


def geojson_labels(path: Path, content: dict[str, Any], scene: Scene | None, class_property: str | None) -> LabelMap:
    """Paint the features on the scene. `class_property` is the user's name for the property that holds the class."""
    if scene is None:
        raise InputError(f"{path}: GeoJSON has no pixels of its own. Give it as --labels, with the image to lay it on.")
    features = [each for each in content.get("features", [content]) if each.get("geometry")]
    if not features:
        raise InputError(f"{path}: holds no shape. Draw some, and save it again.")
    names = _class_names(path, [each.get("properties") or {} for each in features], class_property)
    parts = [part for name, each in zip(names, features, strict=True) for part in _parts(name, each["geometry"])]

    rings = [ring for _, _, own_rings in parts for ring in own_rings]
    placed = _in_pixels(path, np.concatenate(rings), _stated_system(content), scene)
    placed_rings = iter(np.split(placed, np.cumsum([len(ring) for ring in rings])))

    canvas = Canvas(path, scene.shape, names)
    for name, kind, own_rings in parts:
        shape = [next(placed_rings) for _ in own_rings]
        paint: Callable[[str, Floats], None] = canvas.points if kind == "Point" else canvas.line
        if kind == "Polygon":
            canvas.polygon(name, shape)
        else:
            paint(name, shape[0])
    return canvas.finish(are_on_map="map info" in scene.georeference)


def _class_names(path: Path, properties: list[dict[str, Any]], chosen: str | None) -> list[str]:
    """Return the class of each feature, from the one property that can hold it."""
    keys = list(dict.fromkeys(key for each in properties for key in each))
    if chosen is not None and chosen not in keys:
        raise InputError(f"{path}: its features have no property {chosen!r}. {suggest(chosen, keys)}")

    def values(key: str) -> list[Any]:
        found = [each.get(key) for each in properties]
        return [each.get("name") if isinstance(each, dict) else each for each in found]  # QuPath's classification

    candidates = [chosen] if chosen else [key for key in keys if means_class(key) or key == "classification"]
    candidates = candidates or [key for key in keys if plain(key) == "name"]
    candidates = candidates or [key for key in keys if plain(key) not in ("id", "fid", "objectid")]
    if len(candidates) > 1:  # a class often has both a number and a name
        candidates = [key for key in candidates if any(isinstance(each, str) for each in values(key))] or candidates
    if len(candidates) != 1:
        raise InputError(
            f"{path}: cannot tell which property holds the classes, among: {listing(keys) or 'none'}. "
            "Name it with --name-column."
        )

    names = [
        f"{each:g}" if isinstance(each, float) else str("" if each is None else each).strip()
        for each in values(candidates[0])
    ]
    if "" in names:
        raise InputError(f"{path}: feature {names.index('') + 1} has no {candidates[0]!r}. Fill or remove it.")
    return names


def _parts(name: str, geometry: dict[str, Any]) -> Iterator[_Part]:
    kind = geometry["type"]
    if kind == "GeometryCollection":
        for each in geometry["geometries"]:
            yield from _parts(name, each)
        return
    simple = kind.removeprefix("Multi")
    if simple not in ("Point", "LineString", "Polygon"):
        raise ValueError(f"there is no geometry {kind!r}")
    for coordinates in geometry["coordinates"] if simple != kind else [geometry["coordinates"]]:
        rings = coordinates if simple == "Polygon" else [coordinates]
        yield name, simple, [np.array(ring, np.float64, ndmin=2)[:, :2] for ring in rings]


def _stated_system(content: dict[str, Any]) -> str | None:
    """Read the coordinate system that older GeoJSON states. Only a code is passed on, as GDAL would also open a URL."""
    name = str(((content.get("crs") or {}).get("properties") or {}).get("name", ""))
    if code := re.search(r"EPSG\D*(?:[\d.]+:)?(\d+)$", name, re.IGNORECASE):
        return f"EPSG:{code[1]}"
    return LONGITUDE_LATITUDE if name.upper().endswith("CRS84") else None


def _in_pixels(path: Path, points: Floats, system: str | None, scene: Scene) -> Floats:
    """Turn the file's coordinates into pixels of the scene.

    The standard says longitude and latitude, but programs also write the image's own coordinates, or its pixels. The
    first reading by which something lies on the image is taken.
    """
    if "map info" not in scene.georeference:
        scene.refuse_sharing(path)
        if system is not None and not _touches(np.abs(points), scene):
            raise InputError(f"{path}: lies on a map, but {scene.path or 'the image'} has no map info to place it by.")
        return points * [1, -1] if (points[:, 1] <= 0).mean() > 0.5 else points  # a GIS counts lines downwards from 0
    if system is not None:
        return to_pixels(path, points, system, scene)

    if (np.abs(points) <= [180, 90]).all():
        placed = to_pixels(path, points, LONGITUDE_LATITUDE, scene)
        if _touches(placed, scene):
            return placed
    placed = to_pixels(path, points, None, scene)
    are_pixels = (points >= 0).all() and (points <= scene.shape[::-1]).all() and np.ptp(points, axis=0).min() > 2
    if not _touches(placed, scene) and are_pixels:
        log.warning("%s does not lie on the image by its map info, so its coordinates are taken as pixels.", path)
        return points
    return placed


def _touches(points: Floats, scene: Scene) -> bool:
    """Whether the rectangle around these (x, y) overlaps the scene."""
    return bool((points.max(axis=0) >= 0).all() and (points.min(axis=0) <= scene.shape[::-1]).all())
