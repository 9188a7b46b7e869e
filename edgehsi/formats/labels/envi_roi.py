"""ENVI's text export of regions of interest (ROIs), which lists the pixels of each."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.core.errors import InputError
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.labels.canvas import Canvas
from edgehsi.formats.labels.scene import Scene

# ENVI adds the colour and the size of a region to its name, as in "PE [Red] 220 points".
_NAME_ENDING = re.compile(r"\s*\[[^\]]*\]\s*\d+ points$")
_POINT_HEADINGS = re.compile(r"^;\s*(ID[\s,]+)?(File )?X[\s,]+(File )?Y\b", re.MULTILINE | re.IGNORECASE)


def is_roi_text(text: str) -> bool:
    """Whether text begins as ENVI's export of ROIs does."""
    return re.match(r"\s*; *(ENVI Output of ROIs|Number of ROIs)", text) is not None


def roi_labels(path: Path, text: str, scene: Scene | None) -> LabelMap:
    """Label the listed pixels. The points of all regions follow each other, and the header says how many each has."""

    def entries(key: str) -> list[str]:
        return [each.strip() for each in re.findall(rf"^;\s*{key}:(.*)$", text, re.MULTILINE)]

    names = [_NAME_ENDING.sub("", name) for name in entries("ROI name")]
    headings = _POINT_HEADINGS.search(text)
    if headings is None or not names:
        raise InputError(
            f"{path}: this export of ROIs lacks the X and Y of its points. Export it with their locations."
        )
    first = 1 if headings[1] else 0
    try:
        sizes = [int(each) for each in entries("ROI npts")]
        rows = (
            re.split(r"[\s,]+", row.strip(), maxsplit=first + 2)
            for row in text.split("\n")
            if row.strip()[:1] not in ";"
        )
        points = np.array([(float(cells[first]), float(cells[first + 1])) for cells in rows]).reshape(-1, 2)
        colours = [tuple(bytes(map(int, re.findall(r"\d+", each)))) for each in entries("ROI rgb value")]
        samples, lines = map(int, entries("File Dimension")[0].split("x"))
    except (ValueError, IndexError) as error:
        raise InputError(f"{path}: cannot be read as ENVI's ROIs ({error}). Export them again.") from error
    if len(sizes) != len(names) or sum(sizes) != len(points):
        raise InputError(
            f"{path}: its ROIs should have {sum(sizes)} points, but {len(points)} are listed. Is it cut short?"
        )
    if scene is not None:
        scene.refuse_sharing(path)

    if not headings[2]:  # "X" counts from 1, and "File X" from 0
        points -= 1
    canvas = Canvas(path, (lines, samples), names)
    for name, region in zip(names, np.split(points, np.cumsum(sizes)[:-1]), strict=True):
        if len(region):
            canvas.points(name, region)
    labels = canvas.finish()
    colour_of = {name: (rgb[0], rgb[1], rgb[2]) for name, rgb in zip(names, colours, strict=False) if len(rgb) == 3}
    return replace(
        labels, colours={label: colour_of[name] for label, name in labels.names.items() if name in colour_of}
    )
