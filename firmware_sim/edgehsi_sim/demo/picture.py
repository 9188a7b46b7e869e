"""The demo's picture: the scene beside its labels and the sort, with a legend."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from edgehsi.core.arrays import Array, Labels
from edgehsi.formats.opening import open_cube
from edgehsi.formats.quicklook import class_colours, colour_bands, false_colour
from edgehsi_sim.conveyor import BELT
from edgehsi_sim.demo.scenes import DemoScene
from edgehsi_sim.demo.streaming import SortOutcome

_MAX_LINES = 640
_PANEL_WIDTH = 640
_MARGIN = 16
_ROW = 24
_LEGEND_WIDTH = 250
_PAPER = (250, 250, 250)
_INK = (20, 20, 20)
_BELT = (40, 42, 48)
_AIR = (70, 110, 170)
_UNSCORED = (70, 72, 78)
_FATES = {
    (True, True): ("target, ejected", (0, 200, 140)),
    (True, False): ("target, missed", (240, 70, 40)),
    (False, True): ("other, ejected", (240, 228, 66)),
    (False, False): ("other, passed", (170, 170, 170)),
}


def draw(scene: DemoScene, labels: Labels, outcome: SortOutcome | None) -> Image.Image:
    labels = labels[:_MAX_LINES]
    with open_cube(scene.path) as cube:
        bands = colour_bands(cube.bands)
        planes = np.stack([cube[number][bands] for number in range(len(labels))]).astype(np.float64)
        if cube.dark is not None and cube.white is not None:
            dark = cube.dark[0][bands]
            white = cube.white[0][bands]
            planes = (planes - dark) / np.maximum(white - dark, 1)
    panels = {
        "Simulated scene" if scene.simulated else "DemoScene": false_colour(planes),
        "Labels, as the subscriber received them": class_colours(labels, scene.model.classes),
    }
    legend = [(each.name, each.colour) for each in scene.model.classes]
    if outcome:
        panels["The sort, scored against truth"] = _sort_panel(outcome, scene.truth[: len(labels)])
        legend += [("", _PAPER), ("air", _AIR), *_FATES.values()]
    zoom = max(_PANEL_WIDTH // labels.shape[1], 1)
    width = labels.shape[1] * zoom
    height = labels.shape[0] * zoom
    top = _MARGIN + _ROW
    legend_left = _MARGIN + len(panels) * (width + _MARGIN)
    page = Image.new("RGB", (legend_left + _LEGEND_WIDTH, top + max(height, _ROW * len(legend)) + _MARGIN), _PAPER)
    pen = ImageDraw.Draw(page)
    font = ImageFont.load_default(size=15)
    for position, (title, pixels) in enumerate(panels.items()):
        left = _MARGIN + position * (width + _MARGIN)
        pen.text((left, _MARGIN), title, fill=_INK, font=font)
        page.paste(Image.fromarray(pixels).resize((width, height), Image.Resampling.NEAREST), (left, top))
    for position, (name, colour) in enumerate(legend):
        row = top + position * _ROW
        pen.rectangle((legend_left, row, legend_left + 16, row + 16), fill=colour)
        pen.text((legend_left + 24, row), name, fill=_INK, font=font)
    return page


def _sort_panel(outcome: SortOutcome, truth: Labels) -> Array:
    """Flakes that had not reached the jets when the run ended stay dim."""
    pixels = np.full((*truth.shape, 3), _BELT, np.uint8)
    pixels[outcome.blown[: len(truth)]] = _AIR
    pixels[truth != BELT] = _UNSCORED
    for fate in outcome.fates:
        if fate.flake.lines.start < len(truth):
            own, rows, columns = fate.flake.window(0, len(truth))
            pixels[rows, columns][fate.flake.cover[own] >= 0.5] = _FATES[fate.is_target, fate.is_ejected][1]
    return pixels
