"""The JSON files of labelling tools: LabelMe and COCO here, and GeoJSON in its own module."""

import json
import logging
import re
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Floats, Mask
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_LINE_BYTES, check_limit
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.labels.canvas import Canvas
from edgehsi.formats.labels.geojson import geojson_labels
from edgehsi.formats.labels.scene import Scene, drawing_scale, own_scan

log = logging.getLogger(__name__)

_CIRCLE_CORNERS = 90


def is_json(text: str) -> bool:
    """Whether text begins as a JSON object or a list of them does."""
    return re.match(r"\s*(\[\s*)?\{\s*\"", text) is not None


def json_labels(path: Path, text: str, scene: Scene | None, class_property: str | None) -> LabelMap:
    """Read the shapes of a LabelMe, COCO or GeoJSON file. Without a `scene`, the map has the size that it states."""
    kind = "JSON"
    try:
        content = json.loads(text)
        if isinstance(content, list) and all(each.get("type") == "Feature" for each in content):
            content = {"type": "FeatureCollection", "features": content}  # as QuPath writes it
        if isinstance(content, dict):
            if "shapes" in content:
                kind = "LabelMe"
                return _labelme(path, content, scene)
            if "annotations" in content and "images" in content:
                kind = "COCO"
                return _coco(path, content, scene)
            if content.get("type") in ("FeatureCollection", "Feature"):
                kind = "GeoJSON"
                return geojson_labels(path, content, scene, class_property)
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path}: cannot be read as {kind} ({fault:.120}). Export it again.") from error
    raise InputError(
        f"{path}: is JSON, but not polygons from LabelMe, COCO or GeoJSON. "
        "Export the labels as one of those, or as PNG."
    )


def _canvas(path: Path, drawn_on: tuple[int, int], scene: Scene | None, names: list[str]) -> tuple[Canvas, Floats]:
    """Start the map for shapes that were drawn on a picture of this size. Also return the factors for x and y."""
    down, across = drawing_scale(path, drawn_on, scene)
    if (down, across) != (1, 1):
        log.info("%s was drawn on a picture %.3g times the size of the image, and is scaled to it.", path, 1 / across)
    return Canvas(path, drawn_on if scene is None else scene.shape, names), np.array([across, down])


def _name(value: Any) -> str:
    name = "" if value is None else str(value).strip(" \t\r\n\0")
    if not name:
        raise ValueError("a shape has no class")
    return name


def _corners(values: Any) -> Floats:
    return np.array(values, np.float64).reshape(-1, 2)


def _labelme(path: Path, content: dict[str, Any], scene: Scene | None) -> LabelMap:
    own_scan(path, [str(content.get("imagePath"))], scene)
    names = [_name(shape["label"]) for shape in content["shapes"]]
    if scene is None or content.get("imageHeight"):
        drawn_on = (int(content["imageHeight"]), int(content["imageWidth"]))
    else:
        drawn_on = scene.shape
    canvas, scale = _canvas(path, drawn_on, scene, names)

    for name, shape in zip(names, content["shapes"], strict=True):
        corners = _corners(shape["points"])
        match shape.get("shape_type") or "polygon":
            case "rectangle" if len(corners) == 2:
                canvas.rectangle(name, corners * scale)
            case "polygon" | "rectangle" | "rotation" | "oriented_rectangle":
                canvas.polygon(name, [corners * scale])
            case "circle":
                centre, on_edge = corners
                angles = np.linspace(0, 2 * np.pi, _CIRCLE_CORNERS, endpoint=False)
                ring = centre + np.linalg.norm(on_edge - centre) * np.column_stack([np.cos(angles), np.sin(angles)])
                canvas.polygon(name, [ring * scale])
            case "point" | "points":
                canvas.points(name, corners * scale)
            case "line" | "linestrip":
                canvas.line(name, corners * scale)
            case other:
                raise InputError(f"{path}: LabelMe's shapes of the type {other!r:.40} are not read. Export a PNG.")
    return canvas.finish()


def _coco(path: Path, content: dict[str, Any], scene: Scene | None) -> LabelMap:
    images = {str(image["file_name"]): image for image in content["images"]}
    image = images[own_scan(path, images, scene)]
    name_of = {each["id"]: _name(each["name"]) for each in content["categories"]}
    in_use = [name_of[each["category_id"]] for each in content["annotations"]]
    canvas, scale = _canvas(path, (int(image["height"]), int(image["width"])), scene, in_use)

    for annotation, name in zip(content["annotations"], in_use, strict=True):
        if annotation["image_id"] != image["id"]:
            continue
        outline = annotation.get("segmentation")
        if isinstance(outline, dict):
            canvas.mask(name, _run_length_mask(path, outline))
        elif outline:
            for ring in outline:
                canvas.polygon(name, [_corners(ring) * scale])
        else:
            corner, size = _corners(annotation["bbox"])
            canvas.rectangle(name, np.array([corner, corner + size]) * scale)
    return canvas.finish()


def _run_length_mask(path: Path, encoded: dict[str, Any]) -> Mask:
    """Decode a COCO mask: the lengths of runs that are off and on in turn, down each column."""
    lines, samples = map(int, encoded["size"])
    check_limit(path, "pixels", lines * samples, MAX_LINE_BYTES)
    lengths = _unpack_lengths(encoded["counts"]) if isinstance(encoded["counts"], str) else encoded["counts"]
    if sum(lengths) != lines * samples or min(lengths) < 0:
        raise ValueError("the runs of a mask do not add up to its size")
    return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths).reshape(samples, lines).T


def _unpack_lengths(text: str) -> list[int]:
    """Decode COCO's text for run lengths.

    Each character, less 48, holds five bits of a signed number, lowest first, and a sixth that says that more follow.
    From the fourth on, a number is the difference from the length two before it.
    """
    lengths: list[int] = []
    value = bits = 0
    for code in (ord(character) - 48 for character in text):
        value |= (code & 0b11111) << bits
        bits += 5
        if bits > 64:
            raise ValueError("a run of a mask is too long")
        if not code & 0b100000:
            signed = value - (1 << bits) if code & 0b10000 else value
            lengths.append(signed + (lengths[-2] if len(lengths) > 2 else 0))
            value = bits = 0
    return lengths
